import { expect, test } from 'vitest';
import { keepAliveRefusal, requestRefusal, responseRefusal, type ExchangeFacts } from '../../src/http1/index.js';

test.for([
  ['1.1', undefined, undefined],
  ['1.1', 'TE,\tCLOSE', 'request_connection_close'],
  ['1.1', 'closed, not-close', undefined],
  ['1.0', undefined, 'http10_no_keep_alive'],
  ['1.0', 'Keep-Alive', undefined],
  ['1.0', 'keep-alive, close', 'request_connection_close'],
  ['0.9', undefined, 'http09'],
] as const)('a request in HTTP/%s with Connection %j: %s', ([version, connection, refusal]) => {
  expect(requestRefusal({ version, connection })).toBe(refusal);
});

test.for([
  ['1.1', undefined, 'chunked', undefined],
  ['1.1', 'close', 'none', 'response_connection_close'],
  ['1.1', 'close', 'close', 'response_not_delimited'],
  ['1.0', undefined, 'none', 'http10_no_keep_alive'],
] as const)('a response in HTTP/%s with Connection %j, framed by %s: %s', ([version, connection, kind, refusal]) => {
  expect(responseRefusal({ version, connection }, { kind })).toBe(refusal);
});

test("a server's reasons count in the order in which they were settled", () => {
  const policy = { maxKeepAliveRequests: 5, dropOnStatus: [400], maxSwallowSize: 10 };
  const facts: ExchangeFacts = {
    requestRefusal: 'http09',
    number: 5,
    responseSaysClose: true,
    status: 400,
    delimited: false,
    expectationOpen: true,
    unreadBytes: 11,
    serverState: 'closing',
  };
  const withdrawn: [string, Partial<ExchangeFacts>][] = [
    ['http09', { requestRefusal: undefined }],
    ['max_keep_alive_requests', { number: 4 }],
    ['response_connection_close', { responseSaysClose: false }],
    ['status_drops_connection', { status: 300 }],
    ['response_not_delimited', { delimited: true }],
    ['expectation_refused', { status: 299 }],
    ['max_swallow_size', { unreadBytes: 10 }],
    ['server_shutdown', { serverState: 'paused' }],
    ['server_paused', { serverState: 'running' }],
  ];
  for (const [reason, change] of withdrawn) {
    expect(keepAliveRefusal(facts, policy)).toBe(reason);
    Object.assign(facts, change);
  }
  expect(keepAliveRefusal(facts, policy)).toBeUndefined();
});
