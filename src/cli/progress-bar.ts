import { performance } from 'node:perf_hooks';

const REDRAW_INTERVAL_MS = 100;
const MAX_BAR_CELLS = 30;
const MIN_BAR_CELLS = 5;
const CLEAR_LINE = '\r\x1b[K';

interface ProgressOutput {
  readonly isTTY?: boolean;
  readonly columns?: number;
  write(text: string): unknown;
}

/** One line that is redrawn in place. It writes nothing unless the output is a terminal. */
export class ProgressBar {
  private readonly label: string;
  private readonly output: ProgressOutput;
  private readonly nowMs: () => number;
  private readonly startedMs: number;
  private drawnMs: number | undefined;

  constructor(label: string, output: ProgressOutput = process.stderr, nowMs = () => performance.now()) {
    this.label = label;
    this.output = output;
    this.nowMs = nowMs;
    this.startedMs = nowMs();
  }

  /** Cheap enough to call at every step. Without a total, only the label and `detail` show. */
  update(done: number, total: number | undefined, detail = ''): void {
    if (!this.output.isTTY || process.env.TERM === 'dumb') return;
    const nowMs = this.nowMs();
    if (this.drawnMs !== undefined && nowMs - this.drawnMs < REDRAW_INTERVAL_MS) return;
    this.drawnMs = nowMs;
    // Some terminals wrap on reaching the last column.
    const width = (this.output.columns || 80) - 1;
    const line = total
      ? this.lineWithBar(Math.min(1, Math.max(0, done / total)), detail, nowMs - this.startedMs, width)
      : `${this.label} ${detail}`;
    this.output.write(CLEAR_LINE + line.slice(0, width).trimEnd());
  }

  /** Erases the line. Call it before printing anything else, errors included. */
  finish(): void {
    if (this.drawnMs !== undefined) this.output.write(CLEAR_LINE);
    this.drawnMs = undefined;
  }

  private lineWithBar(fraction: number, detail: string, elapsedMs: number, width: number): string {
    const percent = `${Math.floor(fraction * 100)}%`.padStart(4);
    const canEstimate = elapsedMs >= 1000 && fraction > 0 && fraction < 1;
    const left = canEstimate ? `${formatSeconds((elapsedMs / 1000) * (1 / fraction - 1))} left` : '';
    const text = [percent, detail, left].filter(Boolean).join('  ');
    const cells = Math.min(MAX_BAR_CELLS, width - `${this.label} [] ${text}`.length);
    if (cells < MIN_BAR_CELLS) return `${this.label} ${text}`;
    return `${this.label} [${'#'.repeat(Math.floor(fraction * cells)).padEnd(cells, '-')}] ${text}`;
  }
}

function formatSeconds(seconds: number): string {
  return seconds < 90 ? `${Math.ceil(seconds)} s` : `${Math.round(seconds / 60)} min`;
}
