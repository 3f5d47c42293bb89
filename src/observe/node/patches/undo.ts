// What `conntrace attach` must take back when it leaves. A preload never leaves, so there nothing is kept.
import type { EventEmitter } from 'node:events';
import { guarded } from '../fault.js';

type Undo<Owner> = (owner: Owner) => void;

class Changes {
  readonly lasting: (() => void)[] = [];
  readonly owners = new Set<WeakRef<object>>();
  readonly byOwner = new WeakMap<object, Undo<never>[]>();
  readonly collected = new FinalizationRegistry((ref: WeakRef<object>) => this.owners.delete(ref));
}

let changes: Changes | undefined;
const resets: (() => void)[] = [];

/** Keeps what is changed from here on. Returns the function that takes it all back, newest first. */
export function keepChanges(): () => void {
  const { lasting, owners, byOwner } = (changes = new Changes());
  return () => {
    changes = undefined;
    for (const ref of owners) {
      const owner = ref.deref();
      if (owner) for (const undo of byOwner.get(owner)!.reverse()) guarded(undo)(owner as never);
    }
    for (const undo of [...lasting.reverse(), ...resets]) guarded(undo)();
  };
}

export const undoLater = (undo: () => void): void => void changes?.lasting.push(undo);

/** For one of many objects that come and go. It is not kept alive for this. */
export function undoOn<Owner extends object>(owner: Owner, undo: Undo<Owner>): void {
  if (!changes) return;
  const earlier = changes.byOwner.get(owner);
  if (earlier) return void earlier.push(undo);
  const ref = new WeakRef(owner);
  changes.byOwner.set(owner, [undo]);
  changes.owners.add(ref);
  changes.collected.register(owner, ref);
}

/** For a module's own state, which must be as new when tracing begins again. */
export const resetOnDetach = (reset: () => void): void => void resets.push(reset);

/** A listener on one of the application's objects. */
export function listen(
  emitter: EventEmitter,
  how: 'on' | 'once' | 'prependOnceListener',
  event: string,
  listener: (...args: never[]) => void,
): void {
  emitter[how](event, listener as () => void);
  undoOn(emitter, () => emitter.off(event, listener as () => void));
}
