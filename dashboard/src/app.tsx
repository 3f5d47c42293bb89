import type { TargetedSubmitEvent, VNode } from 'preact';
import { useEffect, useErrorBoundary, useRef } from 'preact/hooks';
import type { Status } from '../../src/model/api.js';
import { messageOf } from '../../src/model/errors.js';
import { formatNumber, printable } from '../../src/model/format.js';
import { href, pick, searchHref } from './lib/href.js';
import { UNREACHABLE, useLive } from './lib/live.js';
import { navigate, useLocation, type Query } from './lib/location.js';
import { ConnectionsView } from './list/connections-view.js';
import { OpenView } from './list/open-view.js';
import { RequestsView } from './list/requests-view.js';
import { MapView } from './map/map-view.js';
import { OverviewView } from './overview/overview-view.js';
import { Notice } from './parts.js';
import { ConnectionView } from './timeline/connection-view.js';
import { TopView } from './top/top-view.js';
import { Welcome } from './welcome.js';

const TABS = [
  { path: '/', title: 'Overview' },
  { path: '/requests', title: 'Requests' },
  { path: '/map', title: 'Map' },
  { path: '/top', title: 'Top' },
  { path: '/open', title: 'Open now' },
  { path: '/connections', title: 'Connections' },
];

/** The filters that follow the reader to another view. What is open now has no time span, and the map no direction. */
const carriedTo = (path: string): string[] => [
  'service',
  ...(path === '/map' ? [] : ['role']),
  ...(path === '/open' ? [] : ['since', 'until']),
];

export function App(): VNode {
  const { path, query } = useLocation();
  const { data: status, error } = useLive<Status>('/api/status', 500);
  const id = /^\/connections\/(.+)$/.exec(path)?.[1];
  const tab = TABS.find((one) => one.path === (id ? '/connections' : path));

  useEffect(() => {
    document.title = `${id ?? tab?.title ?? 'Not found'} · conntrace`;
  }, [path]);

  return (
    <>
      <header class="top">
        <a class="brand" href="/">
          <img src="/icon.svg" alt="" width={20} height={20} />
          conntrace
        </a>
        <nav aria-label="Views">
          {TABS.map((one) => (
            <a href={href(one.path, pick(query, carriedTo(one.path)))} aria-current={one === tab ? 'page' : undefined}>
              {one.title}
              {one.path === '/open' && status && <span class="count">{formatNumber(status.open)}</span>}
            </a>
          ))}
        </nav>
        <Search value={query.search ?? query.find ?? ''} />
      </header>
      <main>
        {error && (
          <Notice tone="trouble">
            {error} {error === UNREACHABLE && 'What you see is from its last answer. Trying again.'}
          </Notice>
        )}
        {status?.losses.map((loss) => (
          <Notice tone="warning">{printable(loss.explanation)}</Notice>
        ))}
        {status && <View key={path} path={path} id={id} query={query} status={status} />}
      </main>
    </>
  );
}

function View({ path, id, query, status }: { path: string; id?: string; query: Query; status: Status }): VNode {
  const [crash] = useErrorBoundary();
  if (crash) return <Notice tone="trouble">This view could not be drawn: {messageOf(crash)}</Notice>;
  if (!status.recorded) return <Welcome />;
  if (id) return <ConnectionView id={decodeURIComponent(id)} query={query} jaegerUrl={status.jaegerUrl} />;
  if (path === '/requests') return <RequestsView query={query} services={status.services} />;
  if (path === '/map') return <MapView query={query} services={status.services} />;
  if (path === '/top') return <TopView query={query} services={status.services} />;
  if (path === '/open') return <OpenView query={query} services={status.services} />;
  if (path === '/connections') return <ConnectionsView query={query} services={status.services} />;
  return <OverviewView query={query} services={status.services} />;
}

function Search({ value }: { value: string }): VNode {
  const input = useRef<HTMLInputElement>(null);

  useEffect(() => {
    function focusOnSlash(event: KeyboardEvent): void {
      if (event.key !== '/' || event.ctrlKey || event.metaKey || event.target instanceof HTMLInputElement) return;
      event.preventDefault();
      input.current!.focus();
      input.current!.select();
    }
    addEventListener('keydown', focusOnSlash);
    return () => removeEventListener('keydown', focusOnSlash);
  }, []);

  useEffect(() => {
    input.current!.value = value;
  }, [value]);

  function submit(event: TargetedSubmitEvent<HTMLFormElement>): void {
    event.preventDefault();
    navigate(searchHref(input.current!.value.trim()));
  }

  return (
    <form class="search" role="search" onSubmit={submit}>
      <input
        ref={input}
        type="search"
        aria-label="Address, service, path or id"
        placeholder="Address, service, path or id"
        spellcheck={false}
      />
      <kbd>/</kbd>
    </form>
  );
}
