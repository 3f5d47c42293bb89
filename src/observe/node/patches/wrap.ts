// How a method is watched. The original always runs, and its result or error is the caller's.
import { fault, guarded } from '../fault.js';
import { resetOnDetach, undoLater } from './undo.js';

const channels = process.getBuiltinModule('node:diagnostics_channel');

export type Call = (this: unknown, ...args: unknown[]) => unknown;

export interface Hooks<Self, Watcher, Args> {
  /** Who cares about this call. Without one, no hook runs. */
  find(this: void, self: Self): Watcher | undefined;
  before?(this: void, watcher: Watcher, args: Args, self: Self): void;
  /** Makes the call, once, in a context of its choosing. It is not guarded, so it must do nothing else. */
  around?(this: void, watcher: Watcher, original: Call, self: Self, args: Args): unknown;
  /** Not called if the method throws. */
  after?(this: void, watcher: Watcher, args: Args, self: Self, result: unknown): void;
}

export function subscribe<Message>(name: string, listener: (message: Message) => void): void {
  const subscriber = guarded(listener) as (message: unknown) => void;
  channels.subscribe(name, subscriber);
  undoLater(() => channels.unsubscribe(name, subscriber));
}

/** Does nothing where the method is missing, as it may be in another version. */
export function observe<Self, Watcher, Args extends unknown[] = []>(
  target: object,
  name: string,
  hooks: Hooks<Self, Watcher, Args>,
): void {
  const current: unknown = Reflect.get(target, name);
  if (typeof current !== 'function') return;
  const own = Object.getOwnPropertyDescriptor(target, name);
  const live = { on: true };
  const value = observing(own ? () => current as Call : inherited(target, name), hooks, live);
  Object.defineProperties(value, Object.getOwnPropertyDescriptors(current));
  Object.defineProperty(target, name, {
    value,
    writable: true,
    configurable: true,
    enumerable: own?.enumerable ?? true,
  });
  undoLater(() => {
    // Whoever has taken or wrapped our method since goes on calling it.
    live.on = false;
    if (Object.getOwnPropertyDescriptor(target, name)?.value !== value) return;
    if (own) Object.defineProperty(target, name, own);
    else Reflect.deleteProperty(target, name);
  });
}

/** An inherited method is looked up at each call, so that a later patch of it, such as node:domain's, still applies. */
function inherited(target: object, name: string): () => Call {
  const parent = Object.getPrototypeOf(target) as Record<string, Call>;
  // Most calls are of `emit`, and V8 caches a lookup only by a name that is written out.
  return name === 'emit' ? () => parent.emit! : () => parent[name]!;
}

/** Every wrapper shares this code, so V8 can inline the hooks only if they are constants of the closure. */
function observing<Self, Watcher, Args extends unknown[]>(
  original: () => Call,
  { find, before, around, after }: Hooks<Self, Watcher, Args>,
  live: { on: boolean },
): Call {
  return function (...args) {
    let watcher: Watcher | undefined;
    try {
      watcher = live.on ? find(this as Self) : undefined;
      if (watcher) before?.(watcher, args as Args, this as Self);
    } catch (error) {
      fault(error);
    }
    if (!watcher || !(around || after)) return original().apply(this, args);
    const result = around ? around(watcher, original(), this as Self, args as Args) : original().apply(this, args);
    try {
      after?.(watcher, args as Args, this as Self, result);
    } catch (error) {
      fault(error);
    }
    return result;
  };
}

let met = new WeakSet<object>();
resetOnDetach(() => (met = new WeakSet()));

/** The prototype that gives `instance` its method, for a class that is not exported. Undefined if asked before. */
export function newClassOf(instance: object, method: string): object | undefined {
  let prototype: object | null = instance;
  while (prototype && !Object.hasOwn(prototype, method)) prototype = Object.getPrototypeOf(prototype) as object | null;
  if (!prototype || met.has(prototype)) return undefined;
  met.add(prototype);
  return prototype;
}
