// Express with a pool of PostgreSQL connections. /leak makes a client of its own for each request, and never ends it.
import express from 'express';
import pg from 'pg';

const database = { host: '127.0.0.1', port: Number(process.env.POSTGRES), user: 'test', database: 'postgres' };
const pool = new pg.Pool({ ...database, max: 5, idleTimeoutMillis: 0 });
const app = express();
app.get('/pooled', async (_, res) => res.json((await pool.query('SELECT pg_sleep(0.01)')).rowCount));
app.get('/leak', async (_, res) => {
  const client = new pg.Client(database);
  await client.connect();
  res.json((await client.query('SELECT 1')).rowCount);
});
app.get('/crash', (req) => req.socket.resetAndDestroy());
const server = app.listen(0, '127.0.0.1', () => console.log(`ready ${server.address().port}`));
process.stdin.resume().on('end', () => process.exit());
