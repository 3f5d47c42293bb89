import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import { formatNumber, formatTime, printable } from '../../../src/model/format.js';
import { navigate, pushParams } from '../lib/location.js';
import { useWidth } from '../lib/size.js';
import { clockTime } from '../lib/text.js';
import { TILE, type Look } from './looks.js';
import { AXIS_PX, MARGIN_PX, plotData, plotOptions } from './plot.js';
import { captionsOf, type Band, type Flag, type Range } from './series.js';

interface Props {
  /** What a bar counts, and what Enter lists. */
  counts: string;
  lists: string;
  range: Range;
  bands: Band[];
  flags: Flag[];
  height: number;
  hrefOf: (step: number) => string;
}

const CAPTION_PX = 112;
const MAX_MARKS_TOLD = 6;

export const Swatch = ({ look: { colour, pattern } }: { look: Look }): VNode => (
  <svg class="swatch" viewBox={`0 0 ${2 * TILE} ${2 * TILE}`} style={{ backgroundColor: `var(${colour})` }}>
    {[0, 1, 2, 3].map((tile) => (
      <path d={pattern || undefined} transform={`translate(${TILE * (tile & 1)} ${TILE * (tile >> 1)})`} />
    ))}
  </svg>
);

/** Stacked bars over time, with a flag wherever a process started or exited. */
export function StepChart({ counts, lists, range, bands, flags, height, hrefOf }: Props): VNode {
  const frame = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | null>(null);
  const width = useWidth(frame);
  const [step, setStep] = useState<number | null>(null);
  const fromMs = Date.parse(range.from);
  const data = plotData(bands, fromMs, range.stepMs);
  const lastStep = data[0].length - 1;

  useLayoutEffect(() => {
    if (width === 0) return undefined;
    const select = (from: number, to: number): void => pushParams({ since: formatTime(from), until: formatTime(to) });
    const made = new uPlot(
      plotOptions(bands, range.stepMs, [width, height], { hover: setStep, select }),
      data,
      frame.current!,
    );
    plot.current = made;
    return () => made.destroy();
  }, [width, range.stepMs, bands.map(({ label }) => label).join()]);

  useLayoutEffect(() => plot.current?.setData(data), [JSON.stringify(data)]);

  useEffect(() => {
    const dark = matchMedia('(prefers-color-scheme: dark)');
    const repaint = (): void => plot.current?.redraw();
    dark.addEventListener('change', repaint);
    return () => dark.removeEventListener('change', repaint);
  }, []);

  function openStep(): void {
    if (step !== null) navigate(hrefOf(step));
  }

  function onKeyDown(event: KeyboardEvent): void {
    if (event.key === 'Enter') openStep();
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (move === undefined) return;
    event.preventDefault();
    setStep(step === null ? lastStep : Math.max(0, Math.min(lastStep, step + move)));
  }

  return (
    <div
      class="chart"
      role="group"
      tabIndex={0}
      aria-label={`${counts} over time. Left and right choose a bar; Enter lists its ${lists}.`}
      onKeyDown={onKeyDown}
      onClick={openStep}
      onBlur={() => setStep(null)}
    >
      <div ref={frame} />
      {width > 0 && <Flags flags={flags} steps={lastStep + 1} width={width} />}
      <div aria-live="polite">
        {step !== null && step <= lastStep && plot.current && (
          <Readout plot={plot.current} step={step} time={fromMs + step * range.stepMs} bands={bands} flags={flags} />
        )}
      </div>
    </div>
  );
}

function Flags({ flags, steps, width }: { flags: Flag[]; steps: number; width: number }): VNode {
  const stepPx = (width - AXIS_PX - MARGIN_PX) / steps;
  const at = (step: number): { left: string } => ({ left: `${AXIS_PX + (step + 0.5) * stepPx}px` });
  return (
    <>
      {flags.map(({ step, marks }) => (
        <span class={marks.some(({ event }) => event === 'exit') ? 'flag exit' : 'flag'} style={at(step)} />
      ))}
      {captionsOf(flags, CAPTION_PX / stepPx).map(({ step, text }) => (
        <small class="caption clip" style={{ ...at(step), maxWidth: `${CAPTION_PX}px` }}>
          {printable(text)}
        </small>
      ))}
    </>
  );
}

type ReadoutProps = { plot: uPlot; step: number; time: number } & Pick<Props, 'bands' | 'flags'>;

function Readout({ plot, step, time, bands, flags }: ReadoutProps): VNode {
  const marks = flags.find((flag) => flag.step === step)?.marks ?? [];
  const { offsetLeft, offsetTop, offsetWidth, offsetHeight } = plot.over;
  const stepWidth = offsetWidth / bands[0]!.steps.length;
  const left = offsetLeft + step * stepWidth;
  const beside =
    left > plot.width / 2 ? { right: `${plot.width - left + 6}px` } : { left: `${left + stepWidth + 6}px` };
  const present = bands.filter(({ steps }) => steps[step]! > 0).reverse();
  return (
    <>
      <span
        class="cursor"
        style={{ left: `${left}px`, top: `${offsetTop}px`, width: `${stepWidth}px`, height: `${offsetHeight}px` }}
      />
      <div class="readout" style={beside}>
        <b>{clockTime(time)}</b>
        {present.map((band) => (
          <span class="line">
            <Swatch look={band} />
            <span class="grow">{band.label}</span>
            <b>{formatNumber(band.steps[step]!)}</b>
          </span>
        ))}
        {marks.slice(0, MAX_MARKS_TOLD).map(({ explanation }) => (
          <span>{printable(explanation)}</span>
        ))}
        {marks.length > MAX_MARKS_TOLD && <span>and {marks.length - MAX_MARKS_TOLD} more starts and exits</span>}
        <small>{present.length > 0 ? 'Click to list, drag to zoom' : 'None in this time'}</small>
      </div>
    </>
  );
}
