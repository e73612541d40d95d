import { fstatSync, write } from 'node:fs';
import { isatty } from 'node:tty';
import { type Logger, pino } from 'pino';
import { errnoCodeOf } from '../linux/errno.js';

type LogStyle = 'terminal' | 'journal' | 'json';

interface LogRecord {
  readonly level: number;
  readonly time: number;
  readonly msg?: string;
  readonly err?: { readonly stack?: string };
}

const WARN = 40;
const ERROR = 50;

/** syslog's priorities, by pino's level. */
const PRIORITIES: Readonly<Record<number, number>> = { 10: 7, 20: 7, 30: 6, 40: 4, 50: 3, 60: 2 };

function logStyleOf(fd: number): LogStyle {
  if (isatty(fd)) return 'terminal';
  // The variable is inherited past redirections, so systemd gives the stream's identity in it.
  const { dev, ino } = fstatSync(fd);
  return process.env.JOURNAL_STREAM === `${dev}:${ino}` ? 'journal' : 'json';
}

/** Clients choose some of the text, such as export names: it must not steer a terminal or forge a line. */
function printable(text: string): string {
  return text.replace(
    /\p{Cc}/gu,
    (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
}

/** Turns one of pino's JSON lines into what this kind of reader wants. */
export function styleLine(jsonLine: string, style: LogStyle): string {
  if (style === 'json') return jsonLine;
  const { level, time, msg = '', err, ...fields } = JSON.parse(jsonLine) as LogRecord;
  const details = Object.entries(fields).map(([name, value]) => ` ${name}=${JSON.stringify(value)}`);
  const lines = [msg + details.join(''), ...(err?.stack?.split('\n') ?? [])].map(printable);
  if (style === 'journal') return lines.map((line) => `<${PRIORITIES[level]}>${line}\n`).join('');
  const label = level >= ERROR ? 'error: ' : level >= WARN ? 'warning: ' : '';
  return `${new Date(time).toTimeString().slice(0, 8)} ${label}${lines.join('\n    ')}\n`;
}

export const MAX_BACKLOG_BYTES = 64 * 1024;
const MAX_LINE_BYTES = 8 * 1024;
const RETRY_MS = 100;

/**
 * Writes lines to a descriptor without ever waiting for it. Node's own streams write to pipes, terminals and
 * files on the calling thread, where one stuck reader would stop the host's swap. Here a single write at a
 * time waits on a pool thread, and lines that find the backlog full are counted and dropped.
 */
export class LogSink {
  private readonly backlog = Buffer.alloc(MAX_BACKLOG_BYTES);
  private backlogBytes = 0;
  private droppedLines = 0;
  private onEmpty: (() => void) | undefined;

  /** `onDropped` is told how many lines were lost, once the reader has caught up. */
  constructor(
    private readonly fd: number,
    private readonly onDropped: (lines: number) => void = () => {},
  ) {}

  write(line: string): void {
    const text =
      Buffer.byteLength(line) > MAX_LINE_BYTES ? `${line.slice(0, MAX_LINE_BYTES / 4)}...\n` : line;
    if (this.backlogBytes + Buffer.byteLength(text) > MAX_BACKLOG_BYTES) {
      this.droppedLines++;
      return;
    }
    const wasIdle = this.backlogBytes === 0;
    this.backlogBytes += this.backlog.write(text, this.backlogBytes);
    if (wasIdle) this.writeBacklog();
  }

  /** True once everything is written, or false if the reader did not take it in time. */
  flush(timeoutMs: number): Promise<boolean> {
    if (this.backlogBytes === 0) return Promise.resolve(true);
    return new Promise((resolve) => {
      const timer = setTimeout(() => resolve(false), timeoutMs);
      this.onEmpty = () => {
        clearTimeout(timer);
        resolve(true);
      };
    });
  }

  private writeBacklog(): void {
    const offeredBytes = this.backlogBytes;
    write(this.fd, this.backlog, 0, offeredBytes, null, (error, writtenBytes) => {
      if (errnoCodeOf(error) === 'EAGAIN') {
        setTimeout(() => this.writeBacklog(), RETRY_MS).unref();
      } else if (error) {
        // A closed pipe or a full disk. Later lines try again, and the first to get through reports the loss.
        for (const byte of this.backlog.subarray(0, offeredBytes)) if (byte === 0x0a) this.droppedLines++;
        this.advance(offeredBytes);
      } else {
        this.advance(writtenBytes);
        if (this.backlogBytes === 0) this.reportDropped();
      }
    });
  }

  private advance(doneBytes: number): void {
    this.backlog.copyWithin(0, doneBytes, this.backlogBytes);
    this.backlogBytes -= doneBytes;
    if (this.backlogBytes > 0) this.writeBacklog();
    else this.onEmpty?.();
  }

  private reportDropped(): void {
    const lines = this.droppedLines;
    this.droppedLines = 0;
    if (lines > 0) this.onDropped(lines);
  }
}

const STDOUT = 1;
const STDERR = 2;
const FLUSH_TIMEOUT_MS = 2000;

/** All that the daemon prints. None of it waits for a reader. */
export class DaemonLog {
  readonly logger: Logger;
  private readonly style: LogStyle;
  private readonly adviceSink = new LogSink(STDOUT);
  private readonly logSink: LogSink;

  constructor(level: string, fd = STDERR) {
    this.style = logStyleOf(fd);
    this.logSink = new LogSink(fd, (lines) => {
      this.logger.warn(`${lines} log lines were dropped because the log could not be written`);
    });
    const destination = { write: (line: string) => this.logSink.write(styleLine(line, this.style)) };
    this.logger = pino({ level, base: null }, destination);
  }

  /** Prints for the person who started the daemon, after what the log has said so far. */
  async advise(text: string): Promise<void> {
    if (this.style === 'journal') return;
    await this.logSink.flush(FLUSH_TIMEOUT_MS);
    this.adviceSink.write(text);
  }

  /** False if a reader is stuck. */
  async flush(): Promise<boolean> {
    const sinks = [this.logSink, this.adviceSink];
    return (await Promise.all(sinks.map((sink) => sink.flush(FLUSH_TIMEOUT_MS)))).every(Boolean);
  }
}
