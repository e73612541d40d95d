import { pino, type Logger } from 'pino';
import { LogSink } from './log-sink.js';
import { logStyleOf, styleLine } from './log-styles.js';

const STDOUT = 1;
const STDERR = 2;
const FLUSH_TIMEOUT_MS = 2000;

/** All that the daemon prints. None of it waits for a reader. */
export class DaemonLog {
  readonly logger: Logger;
  private readonly style = logStyleOf(STDERR);
  private readonly adviceSink = new LogSink(STDOUT);
  private readonly logSink = new LogSink(STDERR, (lines) => {
    this.logger.warn(`${lines} log lines were dropped because the log could not be written`);
  });

  constructor(level: string) {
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
