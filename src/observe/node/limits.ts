// Where the limits of a traced program come from.
import type { SetBy } from '../../model/set-by.js';
import { isNode } from '../../runtime/call-site.js';
import type { Setting } from './observed-socket.js';

const http = process.getBuiltinModule('node:http');
const net = process.getBuiltinModule('node:net');

const { keepAliveTimeout, headersTimeout, requestTimeout } = new http.Server();
const isFlagged = (flag: string): boolean =>
  [...process.execArgv, process.env.NODE_OPTIONS ?? ''].some((option) => option.includes(flag));

/** As this version of Node has them, before the program has run. */
const NODE_DEFAULTS: Record<string, number | undefined> = {
  'server.keepAliveTimeout': keepAliveTimeout,
  'server.headersTimeout': headersTimeout,
  'server.requestTimeout': requestTimeout,
  handshakeTimeout: 120_000,
  'server.maxHeaderSize': 16_384,
  maxHeaderSize: 16_384,
  'agent.maxFreeSockets': 256,
  autoSelectFamilyAttemptTimeout: isFlagged('autoselection-attempt-timeout')
    ? undefined
    : net.getDefaultAutoSelectFamilyAttemptTimeout(),
};

const UNDICI_DEFAULTS: Record<string, number | undefined> = {
  headersTimeout: 300_000,
  bodyTimeout: 300_000,
  keepAliveTimeout: 4000,
  keepAliveMaxTimeout: 600_000,
  'connect.timeout': 10_000,
};

/** `changedBy` is who can have set any other value than the default. A plain property does not tell who assigned it. */
export function settingOf(setting: string, limit: number, changedBy?: SetBy): Setting {
  if (NODE_DEFAULTS[setting] === limit) return { setting, limit, setBy: 'node' };
  return { setting, limit, setBy: UNDICI_DEFAULTS[setting] === limit ? 'default' : changedBy };
}

const MAX_FILES = 1000;
const PACKAGE = /.*node_modules[\\/]((?:@[^\\/]+[\\/])?[^\\/]+)/;
export const packageOf = (file: string): string | undefined => PACKAGE.exec(file)?.[1]?.replace('\\', '/');
const setters = new Map<string, SetBy>();

function setterOf(file: string): SetBy {
  let setter = setters.get(file);
  if (!setter) {
    const name = packageOf(file);
    // undici's options are the program's own, as Node's are.
    setter = name === undefined || name === 'undici' ? 'program' : `library:${name}`;
    if (setters.size < MAX_FILES) setters.set(file, setter);
  }
  return setter;
}

/** The program, or the library that it called, whichever others that one has gone through. */
export function setterIn(frames: readonly NodeJS.CallSite[]): SetBy | undefined {
  let library: SetBy | undefined;
  for (const frame of frames) {
    const file = frame.getFileName()!;
    if (isNode(file)) continue;
    if (!file.includes('node_modules')) return library ?? 'program';
    const setter = setterOf(file);
    if (setter !== 'program') library = setter;
  }
  return library;
}

/** The package whose code is nearest on the stack, if that is not the program's own. */
export function packageIn(frames: readonly NodeJS.CallSite[]): string | undefined {
  const file = frames.map((frame) => frame.getFileName()!).find((each) => !isNode(each));
  return packageOf(file ?? '');
}
