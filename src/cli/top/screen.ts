import { painterFor } from '../format.js';
import { type Canvas, type Line, renderLine } from './lines.js';

// The alternate screen, no cursor, and no wrapping: a line that is too long for a moment must not scroll.
const ENTER = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE = '\x1b[?7h\x1b[?25h\x1b[?1049l';
const HOME = '\x1b[H';
const CLEAR_LINE = '\x1b[2K';
const CTRL_Z = '\x1a';
const QUIT_KEYS = ['q', 'Q', '\x03', '\x04'];
const FATAL_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

export function hasUnicode({ LC_ALL, LC_CTYPE, LANG } = process.env): boolean {
  return /utf-?8/i.test(LC_ALL || LC_CTYPE || LANG || '');
}

/** The whole terminal, until the process ends. It is given back however that happens, and during Ctrl-Z. */
export class Screen {
  private readonly paint = painterFor(process.stdout);
  private draw: (canvas: Canvas) => Line[] = () => [];
  private isOpen = false;

  constructor(onKey: (key: string) => void) {
    process.on('exit', () => this.close());
    for (const signal of FATAL_SIGNALS) {
      process.once(signal, () => {
        this.close();
        process.kill(process.pid, signal);
      });
    }
    process.stdout.on('resize', () => this.refresh());
    if (process.stdin.isTTY) {
      process.stdin.setEncoding('utf8').on('data', (keys: string) => {
        // Keys are taken here, and not in the caller's loop, so that they work while the daemon is silent.
        for (const key of keys) {
          if (QUIT_KEYS.includes(key)) process.exit(0);
          else if (key === CTRL_Z) this.suspend();
          else onKey(key);
        }
      });
      process.stdin.unref();
    }
    this.open();
  }

  /** `draw` is called again whenever the size changes. */
  show(draw: (canvas: Canvas) => Line[]): void {
    this.draw = draw;
    this.refresh();
  }

  close(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    if (process.stdin.isTTY) process.stdin.setRawMode(false);
    process.stdout.write(LEAVE);
  }

  private open(): void {
    this.isOpen = true;
    if (process.stdin.isTTY) process.stdin.setRawMode(true);
    process.stdout.write(ENTER);
  }

  /** Stops the whole job, as the terminal would have. The call returns once the shell continues it. */
  private suspend(): void {
    this.close();
    process.kill(0, 'SIGTSTP');
    this.open();
    // The size may have changed meanwhile.
    process.kill(process.pid, 'SIGWINCH');
    this.refresh();
  }

  private refresh(): void {
    if (!this.isOpen) return;
    const [width, height] = [process.stdout.columns || 80, process.stdout.rows || 24];
    const lines = this.draw({ width, height, unicode: hasUnicode() });
    const rows = Array.from(
      { length: height },
      (_, row) => CLEAR_LINE + renderLine(lines[row] ?? [], width, this.paint),
    );
    process.stdout.write(HOME + rows.join('\r\n'));
  }
}
