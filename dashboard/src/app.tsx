import type { TargetedSubmitEvent, VNode } from 'preact';
import { useEffect, useErrorBoundary, useRef } from 'preact/hooks';
import type { Status } from '../../src/model/api.js';
import { messageOf } from '../../src/model/errors.js';
import { formatNumber, printable } from '../../src/model/format.js';
import { href, pick } from './lib/href.js';
import { UNREACHABLE, useLive } from './lib/live.js';
import { navigate, useLocation, type Query } from './lib/location.js';
import { ConnectionsView } from './list/connections-view.js';
import { OpenView } from './list/open-view.js';
import { OverviewView } from './overview/overview-view.js';
import { Notice } from './parts.js';
import { ConnectionView } from './timeline/connection-view.js';
import { Welcome } from './welcome.js';

const TABS = [
  { path: '/', title: 'Overview' },
  { path: '/open', title: 'Open now' },
  { path: '/connections', title: 'Connections' },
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
            <a href={href(one.path, pick(query, ['service', 'role']))} aria-current={one === tab ? 'page' : undefined}>
              {one.title}
              {one.path === '/open' && status && <span class="count">{formatNumber(status.open)}</span>}
            </a>
          ))}
        </nav>
        <Search value={query.search ?? ''} />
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
    navigate(href('/connections', { search: input.current!.value.trim() }));
  }

  return (
    <form class="search" role="search" onSubmit={submit}>
      <input
        ref={input}
        type="search"
        aria-label="Connection or trace id"
        placeholder="Connection or trace id"
        spellcheck={false}
      />
      <kbd>/</kbd>
    </form>
  );
}
