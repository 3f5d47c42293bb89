// Both ends of unary calls, in one process.
import { promisify } from 'node:util';
import { Client, credentials, Server, ServerCredentials } from '@grpc/grpc-js';
import { drive } from './driven.js';

const same = (bytes) => bytes;
const PATH = '/bench.Echo/Say';

const server = new Server();
server.register(PATH, ({ request }, done) => done(null, request), same, same, 'unary');
const port = await promisify(server.bindAsync.bind(server))('127.0.0.1:0', ServerCredentials.createInsecure());
const client = new Client(`127.0.0.1:${port}`, credentials.createInsecure());
const say = promisify(client.makeUnaryRequest.bind(client, PATH, same, same, Buffer.from('ok')));
drive(say);
