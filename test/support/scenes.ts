import type { ExchangeTrace, Tracer } from '../../src/recorder/trace/tracer.js';
import { scripted } from './scripted.js';

export const MARKUP = '/<img src=x onerror=alert(1)>';

let nextPort = 20_000;

/** A 502 two services away from its cause, as request 31 of 60. Both inner sockets are recorded at both ends. */
export function recordChain(tracer: Tracer, start: number) {
  function socket(host: string, atMs: number) {
    const ends = { client: { address: '10.0.1.1', port: nextPort++ }, server: { address: '10.0.1.2', port: 9000 } };
    const client = scripted(tracer, start + atMs, { ...ends, role: 'client' });
    client.trace.update({ transport: { host } });
    return { client, server: scripted(tracer, start + atMs + 1, ends) };
  }
  const [orders, stock] = [socket('orders', 61), socket('stock', 63)];
  function callStock(causedBy: ExchangeTrace) {
    stock.client.trace.parse({ method: 'GET', target: '/stock', version: '1.1', causedBy });
    stock.client.trace.wait({ state: 'awaiting_response' });
    stock.server.stall('/stock').pass(30).shut('application_closed', { callSite: 'stock.js:3' });
    stock.client.pass(32).shut('server_aborted');
  }
  function callOrders(causedBy: ExchangeTrace) {
    orders.client.request({ path: '/orders', status: 502, handlerMs: 38, causedBy }).timeOut();
    orders.server.request({ path: '/orders', status: 502, handlerMs: 36, meanwhile: callStock }).timeOut();
  }
  const front = scripted(tracer, start);
  for (let number = 1; number <= 60; number++) {
    front.request(number === 31 ? { path: '/pay', status: 502, handlerMs: 42, meanwhile: callOrders } : {});
  }
  return { front: front.timeOut(), orders, stock };
}

/** One connection of each kind that the page draws. Returns their ids. */
export function recordScenes(tracer: Tracer) {
  const start = Date.now() - 300_000;
  const at = (seconds: number, info = {}) => scripted(tracer, start + seconds * 1000, info);
  for (let count = 0; count < 60; count++) at(count).request({ path: '/health' }).timeOut();

  const long = at(70);
  for (let number = 1; number <= 10_000; number++) {
    long.pass(number % 1000 === 0 ? 4000 : 3).request({
      path: `/items/${number}`,
      status: number === 7000 ? 503 : 200,
      handlerMs: number === 2500 ? 9 : 1.25,
    });
  }

  const upstream = at(150, { role: 'client', server: { address: '10.0.0.9', port: 9000 } });
  const front = at(151).request({
    path: '/checkout',
    bodyMs: 3,
    handlerMs: 14,
    meanwhile: (causedBy) => upstream.pass(1004).request({ path: '/stock', handlerMs: 11, causedBy }).timeOut(),
  });

  return {
    long: long.hangUp().id,
    upstream: upstream.id,
    front: front.pass(20).hangUp().id,
    gap: at(160).request({ path: '/first' }).pass(60_000).request({ path: '/second' }).timeOut().id,
    refused: at(170).request({ status: 400, refusal: 'status_drops_connection' }).shut('status_drops_connection').id,
    inferred: at(180).stall('/report').pass(30_000).shut('server_aborted', {}, 'inferred').id,
    markup: at(190).request({ path: MARKUP, status: 404 }).hangUp().id,
    stuck: at(200).stall('/stuck').id,
    idle: at(299).request({ path: '/recent' }).id,
  };
}
