import type { RefObject } from 'preact';
import { useState } from 'preact/hooks';

/** A shorter drag is a click. */
const LEAST_DRAG_PX = 6;

export interface Brush {
  /** The stretch being dragged over, as a style. */
  style: { left: string; width: string } | undefined;
  onPointerDown: (event: PointerEvent) => void;
}

/** Dragging sideways over `area` chooses a stretch of it, in pixels from its left edge. */
export function useBrush(area: RefObject<HTMLElement | null>, choose: (left: number, right: number) => void): Brush {
  const [stretch, setStretch] = useState<[number, number]>();

  function onPointerDown(down: PointerEvent): void {
    const { left, width } = area.current!.getBoundingClientRect();
    if (down.button !== 0 || down.clientX < left - LEAST_DRAG_PX) return;
    const xOf = ({ clientX }: PointerEvent): number => Math.max(0, Math.min(width, clientX - left));
    function stretchTo(event: PointerEvent): [number, number] | undefined {
      const [a, b] = [xOf(down), xOf(event)];
      return Math.abs(a - b) < LEAST_DRAG_PX ? undefined : [Math.min(a, b), Math.max(a, b)];
    }
    const drag = new AbortController();
    function finish(event: PointerEvent): void {
      drag.abort();
      setStretch(undefined);
      const chosen = event.type === 'pointerup' && stretchTo(event);
      if (chosen) choose(...chosen);
    }
    addEventListener('pointermove', (event) => setStretch(stretchTo(event)), drag);
    addEventListener('pointerup', finish, drag);
    addEventListener('pointercancel', finish, drag);
  }

  return { style: stretch && { left: `${stretch[0]}px`, width: `${stretch[1] - stretch[0]}px` }, onPointerDown };
}
