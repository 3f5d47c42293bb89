// HAProxy before nginx, captured on both sides of a router.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { diagnose } from '../../../src/doctor/diagnose.js';
import { Importer } from '../../../src/observe/capture/importer.js';
import { startRecording } from '../../support/recording.js';

async function imported(...names: string[]) {
  const recording = await startRecording({ maxAge: -1 }, { lossless: true });
  for (const name of names) {
    const importer = new Importer(recording.recorder, name);
    importer.push(readFileSync(new URL(`network/proxy-${name}.pcap`, import.meta.url)));
    importer.close();
  }
  await recording.stop();
  return { ...recording, findings: recording.query((store) => diagnose(store).findings) };
}

test.each(['client', 'server'])("names a header that is not expected, from the %s's side", async (side) => {
  expect((await imported(`unexpected-${side}`)).findings).toMatchObject([
    { rule: 'proxy_protocol', severity: 'error', count: 6, summary: expect.stringContaining('(v1 and v2)') },
  ]);
});

test('finds a connection by the client that its header names, and by the load balancer', async () => {
  const { findings, list } = await imported('ok-server');
  expect(findings.map(({ rule }) => rule)).not.toContain('proxy_protocol');
  const [{ id, client, transport }] = list();
  expect(transport!.proxy!.client).not.toEqual(client);
  for (const either of [client, transport!.proxy!.client])
    expect(list({ client: either }).map((each) => each.id)).toEqual([id]);
});
