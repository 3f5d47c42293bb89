// Small pieces that every view uses.
import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { isStuck } from '../../src/model/phases.js';
import type { Connection } from '../../src/model/views.js';
import { UNREACHABLE, type Live } from './lib/live.js';
import { causeLabel, stateLabel } from './lib/text.js';

export type Tone = 'routine' | 'trouble' | 'open' | 'warning';

/** Each tone has its own shape, so that none depends on its colour. */
export const Glyph = ({ tone }: { tone: Tone }): VNode => <span class={`glyph ${tone}`} role="img" aria-label={tone} />;

export function toneOf(connection: Connection): Tone {
  const { close } = connection;
  if (close) return close.routine ? 'routine' : 'trouble';
  return isStuck(connection) ? 'warning' : 'open';
}

/** How a connection ended, or what it waits for, in a few words. */
export function Outcome({ connection }: { connection: Connection }): VNode {
  const { close, waiting, gaps, asOf } = connection;
  const ended = connection.source === 'capture' ? 'capture' : 'recording';
  const tone = toneOf(connection);
  return (
    <span class={`outcome ${tone}`}>
      <Glyph tone={tone} />
      <b>{close ? causeLabel(close.cause) : `open, ${stateLabel(waiting?.state ?? null)}`}</b>
      {close?.inferred && <Tag hint="Deduced from the evidence, not seen">inferred</Tag>}
      {gaps > 0 && <Tag hint="Some of its records were dropped">records dropped</Tag>}
      {connection.lowerBounds && <Tag hint={`As the kernel had it at ${asOf}`}>snapshot</Tag>}
      {asOf && !connection.lowerBounds && (
        <Tag hint={`It was still open when the ${ended} ended`}>at {ended}’s end</Tag>
      )}
      {waiting?.blocksShutdown && <Tag hint="Its server cannot finish closing">blocks shutdown</Tag>}
    </span>
  );
}

export const Tag = ({ hint, children }: { hint: string; children: ComponentChildren }): VNode => (
  <span class="tag" title={hint}>
    {children}
  </span>
);

export const StatusCode = ({ status }: { status: number | null }): VNode | null =>
  status === null ? null : <span class={`status s${Math.floor(status / 100)}xx`}>{status}</span>;

export const Notice = ({ tone, children }: { tone: Tone; children: ComponentChildren }): VNode => (
  <p class={`notice ${tone}`} role="alert">
    <Glyph tone={tone} />
    <span>{children}</span>
  </p>
);

/** An answer's error, or that the first one is still to come. The shell reports a server that is gone. */
export function Progress({ of, doing = 'Loading…' }: { of: Live<unknown>; doing?: string }): VNode | null {
  if (of.error === UNREACHABLE) return null;
  if (of.error) return <Notice tone="trouble">{of.error}</Notice>;
  return of.data === undefined ? <p class="quiet loading">{doing}</p> : null;
}

interface PanelProps {
  title: string;
  note?: ComponentChildren;
  action?: ComponentChildren;
  children?: ComponentChildren;
}

export function Panel(props: PanelProps): VNode {
  return (
    <section class="panel" aria-label={props.title}>
      <header>
        <h2>{props.title}</h2>
        <span class="muted grow">{props.note}</span>
        {props.action}
      </header>
      {props.children}
    </section>
  );
}

export function CopyButton({ text, children }: { text: () => string; children: string }): VNode {
  const [result, setResult] = useState<string>();
  async function copy(): Promise<void> {
    setResult((await toClipboard(text())) ? 'Copied' : 'Could not copy');
    setTimeout(() => setResult(undefined), 1500);
  }
  return (
    <button type="button" aria-live="polite" onClick={() => void copy()}>
      {result ?? children}
    </button>
  );
}

async function toClipboard(text: string): Promise<boolean> {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    // Plain HTTP on another host has no clipboard API.
    const fill = (event: ClipboardEvent): void => {
      event.clipboardData?.setData('text/plain', text);
      event.preventDefault();
    };
    document.addEventListener('copy', fill);
    const copied = document.execCommand('copy');
    document.removeEventListener('copy', fill);
    return copied;
  }
}
