// Fastify on the connector. Run it, send it a request, and see the connection with `conntrace open`.
import { createServer, startRecorder } from 'conntrace';
import Fastify from 'fastify';

const recorder = await startRecorder();
const app = Fastify({
  serverFactory: (handler) => createServer({ recorder, keepAliveTimeout: '20s', drainTimeout: '10s' }, handler),
});

app.get('/users/:id', async (request) => ({ id: request.params.id }));

const url = await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 8080) });
console.log(`Try: curl ${url}/users/7`);

for (const signal of ['SIGINT', 'SIGTERM']) {
  process.once(signal, async () => {
    await app.close();
    await recorder.close();
  });
}
