import type { VNode } from 'preact';

const WAYS = [
  ['Trace a Node program, unmodified', 'conntrace run -- node app.js'],
  ['Explain a running program’s sockets', 'conntrace inspect --pid PID --db conntrace.db'],
  ['Watch any server through a relay', 'conntrace tap --listen 8081 --upstream 127.0.0.1:8080'],
  ['Read a packet capture', 'conntrace import traffic.pcap'],
  ['Or make some sample traffic', 'conntrace demo'],
];

export const Welcome = (): VNode => (
  <section class="panel welcome">
    <h1>Nothing is recorded yet</h1>
    <p class="muted">
      Record with the same <code>--db</code> as this dashboard, and connections appear as they happen.
    </p>
    <dl>
      {WAYS.map(([what, command]) => (
        <div>
          <dt>{what}</dt>
          <dd>
            <code>{command}</code>
          </dd>
        </div>
      ))}
    </dl>
  </section>
);
