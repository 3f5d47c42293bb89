// Express gives each request and response another prototype, and then adds properties. V8 answers with a new hidden
// class for every one of them, so that no property access is ever cached. Objects in dictionary mode share theirs.
import type { Request } from './request.js';
import { Response } from './response.js';

/** From Node 24 on, dictionary mode is the slower of the two. */
const PAYS = Number.parseInt(process.versions.node) <= 22;

const reshapingServers = new WeakSet<object>();

/** Before the handler: puts both in dictionary mode, if this server's handler has been seen to reshape them. */
export function prepareShapes(server: object, req: Request, res: Response): void {
  if (!reshapingServers.has(server)) return;
  toDictionary(req, 'url');
  toDictionary(res, 'sendDate');
}

/** After the handler. */
export function noteShapes(server: object, res: Response): void {
  if (PAYS && Object.getPrototypeOf(res) !== Response.prototype) reshapingServers.add(server);
}

/** Deleting a property puts an object in dictionary mode, unless that property was the last to be added. */
function toDictionary<T extends object>(message: T, key: keyof T): void {
  const value = message[key];
  delete message[key];
  message[key] = value;
}
