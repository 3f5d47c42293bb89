// Who made an agent, and so set its limits.
import type { SetBy } from '../../../model/set-by.js';
import { siteIn, stack } from '../../../runtime/call-site.js';
import type { NodeAgent } from '../internals.js';
import { setterIn } from '../limits.js';

const http = process.getBuiltinModule('node:http');
const https = process.getBuiltinModule('node:https');

export interface Maker {
  setBy?: SetBy;
  callSite?: string;
}

const makers = new WeakMap<object, Maker>([
  [http.globalAgent, { setBy: 'node' }],
  [https.globalAgent, { setBy: 'node' }],
]);

/** Not read from the global agent: a program that is joined late may have put one of its own in its place. */
const NODE_OPTIONS: NodeAgent['options'] = { timeout: 5000 };

/** Call it from the agent's constructor. `agent: false` makes an agent for each request, with no limits to ask about. */
export function noteMaker(agent: NodeAgent): void {
  const { timeout, maxSockets, maxTotalSockets, maxFreeSockets } = agent.options ?? {};
  if (makers.has(agent) || !(timeout || maxSockets || maxTotalSockets || maxFreeSockets)) return;
  const frames = stack();
  makers.set(agent, { setBy: setterIn(frames), callSite: siteIn(frames) });
}

/** Nothing where the value is not the one that the agent was made with, since anyone may have assigned it. */
export function makerOf(
  agent: NodeAgent,
  option: keyof NonNullable<NodeAgent['options']>,
  value: number,
): Maker | undefined {
  const maker = makers.get(agent);
  const original = maker?.setBy === 'node' ? NODE_OPTIONS : agent.options;
  return original?.[option] === value ? maker : undefined;
}
