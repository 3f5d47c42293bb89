// These need only Node: without ss, inspect reads /proc. test/interop/kernel has the real programs.
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { requireLinux } from '../../../src/cli/inspect/linux.js';
import { inspectionOf } from '../../../src/observe/kernel/groups.js';
import { droppedIn, explainRefusal } from '../../../src/observe/kernel/tcpdump.js';
import { runCli, startCli } from '../../support/cli.js';
import { accepted, dialled, processOf, snapshotOf } from '../../support/kernel.js';
import { tempDir } from '../../support/recording.js';

test.each([
  ['inspect', 'darwin', 'lsof'],
  ['inspect', 'win32', 'netstat -ano'],
  ['watch', 'darwin', 'tcpdump -i lo0'],
  ['watch', 'win32', 'dumpcap'],
  ['watch', 'freebsd', 'conntrace import -'],
] as const)('%s on %s says to use %s', (command, platform, other) => {
  expect(() => requireLinux(command, platform)).toThrow(other);
});

test('sockets are grouped by how they stand, the worst first, each with its sentence', () => {
  const closed = (quietMs) => ({ state: 'CLOSE_WAIT', quietMs, receiveQueue: 11 }) as const;
  const sockets = [
    ...accepted(9, { quietMs: 4000 }),
    ...accepted(1, { quietMs: 3_600_000 }),
    ...accepted(2, closed(2000)),
    ...accepted(2, (index) => closed(40_000 + index * 80_000)),
  ];
  const [{ groups }] = inspectionOf(snapshotOf(sockets), 30_000).processes;
  expect(groups.map(({ count, standing, explanation }) => `${count} ${standing}: ${explanation}`)).toEqual([
    '2 stuck: The peer has closed, and this process has not, for at least 40 s (some for 2 min or more). It has not read as far as that close. 20 bytes in all wait unread.',
    '1 stuck: Silent for at least 1 h with no TCP keep-alive: if the peer is gone, the kernel will not notice.',
    '2 waiting: The peer has closed, and this process has not, for at least 2.0 s. It has not read as far as that close. 20 bytes in all wait unread.',
    '9 fine: Nothing is held up; silent for 4.0 s.',
  ]);
});

test.each([
  ['unanswered', accepted(1, { quietMs: 30_000, info: { sentAgoMs: 40_000 } })],
  ['unanswered', accepted(1, { quietMs: 30_000, info: { bytesAcked: 0 } })],
  ['unanswered', dialled(1, { quietMs: 30_000, info: { receivedAgoMs: 40_000 } })],
  ['open', accepted(1, { quietMs: 29_999, info: { sentAgoMs: 40_000 } })],
  ['open', accepted(1, { quietMs: 30_000, info: { receivedAgoMs: 40_000 } })],
  ['open', accepted(1, { quietMs: 30_000 })],
  ['open', dialled(1, { quietMs: 30_000, info: { bytesAcked: 1, bytesReceived: 0 } })],
])('a silent socket is %s by who spoke last, case %#', (condition, sockets) => {
  expect(inspectionOf(snapshotOf(sockets), 30_000).processes[0].groups).toMatchObject([
    { condition, standing: 'fine' },
  ]);
});

test('a stopped process is called so', () => {
  const [{ warnings }] = inspectionOf(snapshotOf([], { asked: [processOf({ state: 'T' })] }), 30_000).processes;
  expect(warnings).toEqual([expect.stringContaining('stopped by a signal')]);
});

test("tcpdump's refusals get the command that mends them, and its losses are added up", () => {
  const denied = "tcpdump: any: You don't have permission to perform this capture on that device";
  expect(explainRefusal(denied, '/usr/bin/tcpdump', 'any', false).message).toContain(
    'sudo setcap cap_net_raw=ep /usr/bin/tcpdump',
  );
  expect(explainRefusal(denied, '/usr/bin/tcpdump', 'any', true).message).toContain('--cap-add NET_RAW');
  expect(droppedIn('9 packets captured\n40 packets dropped by kernel\n1 packet dropped by interface\n')).toBe(41);
});

describe.runIf(process.platform === 'linux')('on Linux', () => {
  /** It leaves `count` connections in CLOSE_WAIT. */
  async function leak(count) {
    const held: net.Socket[] = [];
    const server = net
      .createServer({ allowHalfOpen: true }, (socket) => held.push(socket.resume()))
      .listen(0, '127.0.0.1');
    onTestFinished(() => {
      server.close();
      for (const socket of held) socket.destroy();
    });
    await once(server, 'listening');
    const { port } = server.address() as net.AddressInfo;
    for (let made = 0; made < count; made++) {
      const client = net.connect(port, '127.0.0.1', () => client.destroy());
    }
    await expect.poll(() => held.filter((socket) => socket.readableEnded).length).toBe(count);
    return String(port);
  }

  test('inspect finds a leak, and writes no file unless the flag asks', async () => {
    const run = startCli(['inspect', '--pid', String(process.pid), '--port', await leak(3), '--stuck-after', '1ms'], {
      env: { CONNTRACE_DB: 'x.db' },
    });
    const { stdout } = await run.exited;
    expect(stdout).toMatch(
      /3 CLOSE_WAIT +The peer has closed, and this process has not, for at least .* It has read the end of input\./,
    );
    expect(stdout).toContain('warning close_wait_leak');
    expect(readdirSync(run.cwd)).toEqual([]);
  });

  test("watch reports tcpdump's dropped packets", async () => {
    const bin = tempDir();
    const header = String.raw`\324\303\262\241\2\0\4\0\0\0\0\0\0\0\0\0\0\0\4\0\1\0\0\0`;
    const script = `#!/bin/sh
trap 'echo "12 packets dropped by kernel" >&2; kill $!; exit' TERM
printf '${header}'; sleep 60 >/dev/null 2>&1 &
echo "tcpdump: listening on any" >&2; wait`;
    writeFileSync(join(bin, 'tcpdump'), script, { mode: 0o755 });
    const { stderr, code } = await runCli(['watch', '--port', await leak(0), '--for', '1ms'], {
      env: { PATH: `${bin}:${process.env.PATH}` },
    });
    expect(stderr).toContain('tcpdump dropped 12 packets');
    expect(code).toBe(0);
  });
});
