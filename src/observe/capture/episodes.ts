import { roundMs } from '../../model/format.js';
import { MAX_EPISODES, type Episode, type EpisodeKind, type Tcp } from '../../model/tcp.js';
import type { Side } from '../../model/terms.js';

/** Packets of one kind that lie this close are one episode. */
const JOIN_MS = 5;

interface Stretch {
  kind: EpisodeKind;
  side: Side;
  from: number;
  to: number;
  count: number;
}

/** The longest episodes of one connection, and its latest. Times are the capture's. */
export class Episodes {
  readonly #kept: Stretch[] = [];
  #dropped = 0;

  /** Lengthens the latest of its kind, where it follows on from that. */
  add(kind: EpisodeKind, side: Side, from: number, to: number, count = 1): void {
    const kept = this.#kept;
    const latest = kept.findLast((each) => each.kind === kind && each.side === side);
    if (latest && from <= latest.to + JOIN_MS) {
      latest.to = Math.max(latest.to, to);
      latest.count += count;
      return;
    }
    if (kept.length === MAX_EPISODES) {
      const shortest = kept.reduce((a, b) => (b.to - b.from < a.to - a.from ? b : a));
      kept.splice(kept.indexOf(shortest), 1);
      this.#dropped++;
    }
    kept.push({ kind, side, from, to, count });
  }

  /** For adding what is still going on, which may yet end otherwise. */
  copy(): Episodes {
    const copy = new Episodes();
    copy.#kept.push(...this.#kept.map((each) => ({ ...each })));
    copy.#dropped = this.#dropped;
    return copy;
  }

  facts(openedAt: number): Pick<Tcp, 'episodes' | 'moreEpisodes'> {
    const episodes = this.#kept
      .map(({ kind, side, from, to, count }): Episode => {
        return { kind, side, atMs: roundMs(from - openedAt), ms: roundMs(to - from), count };
      })
      .sort((a, b) => a.atMs - b.atMs);
    return { episodes: episodes.length > 0 ? episodes : undefined, moreEpisodes: this.#dropped || undefined };
  }
}
