const LAST_LINES = 8;
const FRAMES_SHOWN = 10;

/** Each blocked task of a SysRq dump on one line, without the frames that are guesses or that every wait has. */
function blockedTasks(dump) {
  return [...dump.matchAll(/task:(\S+) [^]*?<TASK>([^]*?)<\/TASK>/g)].map(([, name, trace]) => {
    const frames = [...trace.matchAll(/\] {2}(\w[\w.]*)\+0x/g)].map(([, frame]) => frame);
    const telling = frames.filter((frame) => !frame.includes('schedule'));
    return `blocked: ${name} in ${telling.slice(0, FRAMES_SHOWN).join(' < ')}`;
  });
}

/** The few lines that say most about a hang, for readers who get only the end of a long report. */
export function summarizeHang({ hang, output, console }) {
  const lastLines = (text) => text.trimEnd().split('\n').slice(-LAST_LINES);
  const [beforeDumps] = console.split(/^.*sysrq: Changing Loglevel/m);
  const [, dump = ''] = console.split('sysrq: Show Blocked State');
  return [
    `the guest hung: ${hang}`,
    ...lastLines(output),
    ...lastLines(beforeDumps),
    ...blockedTasks(dump),
  ].join('\n');
}
