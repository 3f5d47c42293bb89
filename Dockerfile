# The full image has the compiler that better-sqlite3 needs where no prebuilt binary can be fetched.
FROM node:24-bookworm AS build
WORKDIR /app
COPY . .
# npm ci also builds, through the prepare script.
RUN npm ci && npm prune --omit=dev --ignore-scripts

FROM node:24-bookworm-slim
WORKDIR /app
COPY --from=build /app/package.json /app/LICENSE ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/migrations migrations
COPY --from=build /app/examples examples
COPY --from=build /app/dist dist
RUN chmod +x dist/cli/main.js \
  && ln -s /app/dist/cli/main.js /usr/local/bin/conntrace \
  && install -d -o node -g node /data

USER node
WORKDIR /data
VOLUME /data
EXPOSE 7400 8080
ENTRYPOINT ["conntrace"]
CMD ["--help"]
