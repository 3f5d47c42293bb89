/** A query string's values. An empty or missing one is left out. */
export type Params = Record<string, string | number | boolean | null | undefined>;

export function href(path: string, params: Params = {}): string {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(params)) {
    if (value !== undefined && value !== null && value !== '') query.set(name, String(value));
  }
  // Commas and colons are legal in a query, and people read these addresses.
  const text = query.toString().replaceAll('%2C', ',').replaceAll('%3A', ':');
  return text ? `${path}?${text}` : path;
}

export const connectionHref = (id: string, params?: Params): string =>
  href(`/connections/${encodeURIComponent(id)}`, params);

/** Opens a connection at one of its requests, led by what became of it. */
export const requestHref = (id: string, request: number): string => connectionHref(id, { request });

export const pick = (params: Params, names: readonly string[]): Params =>
  Object.fromEntries(names.map((name) => [name, params[name]]));

/** Where the search box leads: a path to its requests, an id to its connection, and other text to whatever has it. */
export function searchHref(text: string): string {
  if (text.startsWith('/') && !text.endsWith('.sock')) return href('/requests', { path: text });
  const isId = /^[\da-z]{8}-\d+$|\b[\da-f]{32}\b/i.test(text);
  return href('/connections', isId ? { search: text } : { find: text });
}
