// The server gives up a long search part of the way, and says how far it came. These put its answers together.
import type { ConnectionPage } from '../../../src/model/api.js';

export const PAGE_ROWS = 50;

function onePage(page: ConnectionPage): ConnectionPage {
  const { connections, searchedTo } = page;
  if (connections.length < PAGE_ROWS + (searchedTo ? 0 : 1)) return page;
  return { connections: connections.slice(0, PAGE_ROWS), next: connections[PAGE_ROWS - 1]!.id, searchedTo: null };
}

/** `more` goes on from where `held` stopped. */
export const continued = (held: ConnectionPage, more: ConnectionPage): ConnectionPage =>
  onePage({ ...more, connections: [...held.connections, ...more.connections] });

/** `fresh` is the page asked for again. What lies beyond its reach is taken from `held`, not searched for anew. */
export function refreshed(held: ConnectionPage | undefined, fresh: ConnectionPage): ConnectionPage {
  const { searchedTo } = fresh;
  if (!held || searchedTo === null) return onePage(fresh);
  const ids = new Set(fresh.connections.map(({ id }) => id));
  const older = held.connections.filter(({ id, openedAt }) => openedAt <= searchedTo && !ids.has(id));
  // A full page that ends within the fresh answer's reach knows nothing of what lies beyond it.
  if (older.length === 0 && held.next !== null) return onePage(fresh);
  return onePage({ ...held, connections: [...fresh.connections, ...older] });
}
