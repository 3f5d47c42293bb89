// Express with a pool of two connections to PostgreSQL. /export takes one and never gives it back, nor answers.
const { setTimeout: sleep } = require('node:timers/promises');
const express = require('express');
const { Pool } = require('pg');

const host = '127.0.0.1';
const database = { host, port: Number(process.env.POSTGRES), user: 'test', database: 'postgres', idleTimeoutMillis: 0 };
// So that the database ends a query whose client has gone.
const options = '-c client_connection_check_interval=100';
const pool = new Pool({ ...database, options, max: 2, ssl: { ca: process.env.CA, host } });

const app = express();
app.get('/orders/:id', async (request, response) => {
  const { rows } = await pool.query('SELECT $1::int AS id', [request.params.id]);
  response.json(rows[0]);
});
app.get('/relay/:id', async (request, response) => {
  const answer = await fetch(`http://${host}:${server.address().port}/orders/${request.params.id}`);
  response.json(await answer.json());
});
app.get('/export/:year', async () => {
  const client = await pool.connect();
  // The kernel times a socket's last read and write in ticks of up to 10 ms. Within one, it cannot say which came last.
  await sleep(30);
  console.log('exporting true');
  await client.query('SELECT pg_sleep(600)');
});
app.get('/leak', async (request, response) => {
  await pool.connect();
  response.send('taken');
});
const server = app.listen(0, host, () => console.log('port', server.address().port));
