// The address bar holds the page's state: view, filters, selection and zoom.
import { useLayoutEffect, useState } from 'preact/hooks';
import { href, type Params } from './href.js';

export type Query = Record<string, string | undefined>;

/** Browsers refuse history changes past about three a second, and a held key or a wheel makes far more. */
const REPLACE_EVERY_MS = 350;

let current = new URL(location.href);
let replacing: number | undefined;
const listeners = new Set<(url: URL) => void>();

function show(url: URL): void {
  current = url;
  for (const listener of listeners) listener(url);
}

function writeAddress(): void {
  if (current.href === location.href) return;
  history.replaceState(null, '', current);
  replacing = setTimeout(() => {
    replacing = undefined;
    writeAddress();
  }, REPLACE_EVERY_MS);
}

export function navigate(to: string): void {
  const url = new URL(to, current);
  if (url.href === current.href) return;
  writeAddress();
  history.pushState(null, '', url);
  if (url.pathname !== current.pathname) scrollTo(0, 0);
  show(url);
}

const withParams = (change: Params): string =>
  href(current.pathname, { ...Object.fromEntries(current.searchParams), ...change });

/** A change that Back undoes, such as a filter. */
export const pushParams = (change: Params): void => navigate(withParams(change));

/** A change that Back skips, such as the selection. */
export function replaceParams(change: Params): void {
  show(new URL(withParams(change), current));
  if (replacing === undefined) writeAddress();
}

export function useLocation(): { path: string; query: Query } {
  const [url, setUrl] = useState(current);
  useLayoutEffect(() => {
    listeners.add(setUrl);
    return () => void listeners.delete(setUrl);
  }, []);
  return { path: url.pathname, query: Object.fromEntries(url.searchParams) };
}

/** Lets plain links within the page change the view without a reload. */
export function followLinks(): void {
  addEventListener('popstate', () => show(new URL(location.href)));
  addEventListener('click', (event) => {
    const link = (event.target as Element).closest('a');
    const plain = !(event.metaKey || event.ctrlKey || event.shiftKey || event.altKey);
    // By its attributes, since a link in an SVG has objects for these properties.
    const to = link?.getAttribute('href');
    if (!to || !plain || link!.hasAttribute('target') || new URL(to, current).origin !== location.origin) return;
    event.preventDefault();
    navigate(to);
  });
}
