// Node's parser is reached through node:http, over streams in memory.
import { once } from 'node:events';
import http, { type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fuzzRuns } from '../support/fuzz.js';
import { cutAt, cutPoints, validRequest, validResponse } from './arbitraries.js';
import { read } from './read.js';

function streamOf(wire: string) {
  const stream = new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });
  stream.push(wire, 'latin1');
  return stream as Socket;
}

async function asNodeReads(message: IncomingMessage, line: unknown[]) {
  const body = (await buffer(message)).toString('latin1');
  return { line, headers: message.rawHeaders, body, trailers: message.rawTrailers, complete: true };
}

test('a valid request reads as it does in Node', async () => {
  const server = http.createServer();
  const property = fc.asyncProperty(validRequest, cutPoints, async (wire, points) => {
    const stream = streamOf(wire);
    server.emit('connection', stream);
    const [req] = await once(server, 'request');
    const expected = await asNodeReads(req, [req.method, req.url, req.httpVersion]);
    stream.destroy();
    expect(read('request', cutAt(wire, points))).toEqual({ messages: [expected] });
  });
  await fc.assert(property, fuzzRuns(300));
});

test('a valid response reads as it does in Node', async () => {
  const property = fc.asyncProperty(validResponse, cutPoints, async (wire, points) => {
    const [res] = await once(http.get({ createConnection: () => streamOf(wire) }), 'response');
    const expected = await asNodeReads(res, [res.httpVersion, res.statusCode, res.statusMessage]);
    expect(read('GET', cutAt(wire, points))).toEqual({ messages: [expected] });
  });
  await fc.assert(property, fuzzRuns(300));
});
