import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import type { Overview } from '../../../src/model/api.js';
import { formatNumber, formatTime } from '../../../src/model/format.js';
import { navigate, pushParams } from '../lib/location.js';
import { useWidth } from '../lib/size.js';
import { clockTime } from '../lib/text.js';
import { plotData, plotOptions } from './plot.js';
import { stepFilter, type Band, type ListOf } from './series.js';

interface Props {
  range: NonNullable<Overview['range']>;
  bands: Band[];
  listOf: ListOf;
}

export const Swatch = ({ band }: { band: Band }): VNode => (
  <span class={band.trouble ? 'swatch hatched' : 'swatch'} style={{ backgroundColor: `var(${band.colour})` }} />
);

export function ClosesChart({ range, bands, listOf }: Props): VNode {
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
    const made = new uPlot(plotOptions(bands, range.stepMs, width, { hover: setStep, select }), data, frame.current!);
    plot.current = made;
    return () => made.destroy();
  }, [width, range.stepMs, bands.map(({ colour }) => colour).join()]);

  useLayoutEffect(() => plot.current?.setData(data), [JSON.stringify(data)]);

  useEffect(() => {
    const dark = matchMedia('(prefers-color-scheme: dark)');
    const repaint = (): void => plot.current?.redraw();
    dark.addEventListener('change', repaint);
    return () => dark.removeEventListener('change', repaint);
  }, []);

  function openStep(): void {
    if (step !== null) navigate(listOf(stepFilter(range, step)));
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
      aria-label="Closes over time. Left and right choose a bar; Enter lists its connections."
      onKeyDown={onKeyDown}
      onClick={openStep}
      onBlur={() => setStep(null)}
    >
      <div ref={frame} />
      <div aria-live="polite">
        {step !== null && step <= lastStep && plot.current && (
          <Readout plot={plot.current} step={step} time={fromMs + step * range.stepMs} bands={bands} />
        )}
      </div>
    </div>
  );
}

function Readout({ plot, step, time, bands }: { plot: uPlot; step: number; time: number; bands: Band[] }): VNode {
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
            <Swatch band={band} />
            <span class="grow">{band.label}</span>
            <b>{formatNumber(band.steps[step]!)}</b>
          </span>
        ))}
        <small>{present.length > 0 ? 'Click to list, drag to zoom' : 'Nothing closed'}</small>
      </div>
    </>
  );
}
