// The same routes on Fastify, Express and Koa. /relay asks UPSTREAM, with the client that its query names.
import { once } from 'node:events';
import http from 'node:http';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import express from 'express';
import Fastify from 'fastify';
import Koa from 'koa';
import { Agent } from 'undici';
import { fetchWith } from './fetch-with.mjs';

const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
const dispatcher = new Agent({ connections: 1 });

async function relay({ client, id }) {
  await new Promise(setImmediate);
  const url = `${process.env.UPSTREAM}/${client}/${id}`;
  if (client === 'http') return text((await once(http.get(url, { agent }), 'response'))[0]);
  const options = client === 'undici' ? { dispatcher } : { method: 'POST', body: id };
  return (await fetchWith(options.dispatcher)(url, options)).text();
}

const chunks = () => Readable.from(['one', 'two']);

const fastify = Fastify();
fastify.get('/users/:id', async ({ params }) => params);
fastify.post('/json', async ({ body }) => body);
fastify.get('/stream', (request, reply) => reply.send(chunks()));
fastify.get('/throw', () => Promise.reject(new Error('no')));
fastify.get('/relay/:client/:id', ({ params }) => relay(params));
fastify.get('/cut', ({ raw }) => void raw.socket.destroy()); // site: fastify
await fastify.listen({ port: 0, host: '127.0.0.1' });

const app = express().set('env', 'test');
app.use(
  '/users',
  express.Router().get('/:id', (req, res) => res.json(req.params)),
);
app.post('/json', express.json(), (req, res) => res.json(req.body));
app.get('/stream', (req, res) => chunks().pipe(res));
app.get('/throw', (req, res, next) => next(500));
app.get('/throw-late', (req, res, next) => res.write('one', () => next(new Error('no'))));
app.post('/relay/:client/:id', (req, res) => req.resume().on('end', async () => res.send(await relay(req.params))));
app.get('/cut', (req, res) => res.destroy()); // site: express

const koa = new Koa().use(async (ctx) => {
  if (ctx.path === '/json') ctx.body = JSON.parse(await text(ctx.req));
  else if (ctx.path === '/stream') ctx.body = chunks();
  else if (ctx.path === '/throw') ctx.throw(500);
  else if (ctx.path === '/cut')
    ctx.socket.destroy(); // site: koa
  else ctx.body = { path: ctx.path };
});
koa.silent = true;

async function portOf(server) {
  await once(server, 'listening');
  return server.address().port;
}

const ports = {
  fastify: fastify.server.address().port,
  express: await portOf(app.listen(0, '127.0.0.1')),
  koa: await portOf(koa.listen(0, '127.0.0.1')),
};
console.log('ports', JSON.stringify(ports));
