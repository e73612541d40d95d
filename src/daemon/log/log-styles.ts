import { fstatSync } from 'node:fs';
import { isatty } from 'node:tty';

export type LogStyle = 'terminal' | 'journal' | 'json';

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

export function logStyleOf(fd: number): LogStyle {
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
