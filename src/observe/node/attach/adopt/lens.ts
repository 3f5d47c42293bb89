// What only the inspector can see. This session is inside the process, opens no port, and answers at once.
import type { Runtime, Session } from 'node:inspector';

const SLOT = Symbol.for('conntrace.lens');
const SLOT_SOURCE = `process[Symbol.for('${SLOT.description}')]`;

/** Every object that inherits from `prototype`. It collects all garbage and walks the heap, with the program stopped. */
export const instancesOf = (prototype: object): object[] =>
  (through(prototype, (ask, prototypeObjectId) => {
    return ask<Runtime.QueryObjectsReturnType>('Runtime.queryObjects', { prototypeObjectId }).objects.objectId;
  }) as object[] | undefined) ?? [];

/** A variable of the function that made `closure`. */
export const closureVariable = (closure: object, name: string): unknown =>
  through(closure, (ask, id) => {
    const member = (objectId: string | undefined, wanted: string): string | undefined => {
      if (objectId === undefined) return undefined;
      const { result, internalProperties = [] } = ask<Runtime.GetPropertiesReturnType>('Runtime.getProperties', {
        objectId,
        ownProperties: true,
      });
      return [...result, ...internalProperties].find((each) => each.name === wanted)?.value?.objectId;
    };
    return ['[[Scopes]]', '0', name].reduce(member, id);
  });

type Ask = <Result>(method: string, params: object) => Result;

/** Gives `find` the inspector's id of `start`, and returns the object whose id it finds. */
function through(start: object, find: (ask: Ask, id: string) => string | undefined): unknown {
  const session: Session = new (process.getBuiltinModule('node:inspector').Session)();
  const ask: Ask = <Result>(method: string, params: object) => {
    let answer!: [Error | null, unknown];
    session.post(method, params, (error, result) => (answer = [error, result]));
    if (answer[0]) throw answer[0];
    return answer[1] as Result;
  };
  const slot: { start: object; found?: unknown } = { start };
  Object.defineProperty(process, SLOT, { value: slot, configurable: true });
  session.connect();
  try {
    const { result } = ask<Runtime.EvaluateReturnType>('Runtime.evaluate', { expression: `${SLOT_SOURCE}.start` });
    const objectId = find(ask, result.objectId!);
    const functionDeclaration = `function () { ${SLOT_SOURCE}.found = this; }`;
    if (objectId) ask('Runtime.callFunctionOn', { objectId, functionDeclaration });
    return slot.found;
  } finally {
    session.disconnect();
    Reflect.deleteProperty(process, SLOT);
  }
}
