import { setTimeout as sleep } from 'node:timers/promises';
import { type ControlClient, DaemonUnreachableError } from '../../control/socket/client.js';
import { messageOf } from '../../linux/errno.js';
import { noDaemonError } from '../connect.js';
import { isCapableTerminal } from '../format.js';
import { type Overview, selectDevices, takeOverview } from '../status/overview.js';
import { drawFrame, type Scene } from './frame.js';
import { renderLine, wrap } from './lines.js';
import { hasUnicode, Screen } from './screen.js';

export interface TopOptions {
  readonly interval: number;
  readonly count?: number;
}

/** Plain frames, one after another. Each needs the reading before it, so the first comes after one interval. */
async function printFrames(
  client: ControlClient,
  first: Scene,
  { interval, count = 1 }: TopOptions,
): Promise<void> {
  const canvas = { width: process.stdout.columns || 80, height: Infinity, unicode: hasUnicode() };
  for (let scene = first, frame = 0; count === 0 || frame < count; frame++) {
    await sleep(interval * 1000);
    scene = nextScene(scene, await takeOverview(client));
    const lines = drawFrame(scene, canvas).map((line) => renderLine(line, canvas.width, (text) => text));
    await new Promise((resolve) =>
      process.stdout.write(`${frame > 0 ? '\n' : ''}${lines.join('\n')}\n`, resolve),
    );
  }
}

/** Outlasts a restart of the daemon, and the removal of a device that it shows. */
async function showLive(client: ControlClient, first: Scene, { interval }: TopOptions): Promise<never> {
  let scene = first;
  const showTrouble = (error: unknown): void =>
    screen.show(({ width }) => [
      ...wrap(messageOf(error), width, 'red'),
      [],
      ...wrap('Still trying. q quits.', width),
    ]);
  const screen = new Screen((key) => {
    if (key !== 'm' || client.isPublic) return;
    for (const { name } of selectDevices(scene.now, scene.names))
      client.set(`${name}/damon/enabled`, 'Y').catch(showTrouble);
  });
  screen.show((canvas) => drawFrame(scene, canvas));
  for (;;) {
    await sleep(interval * 1000);
    try {
      scene = nextScene(scene, await takeOverview(client));
      screen.show((canvas) => drawFrame(scene, canvas));
    } catch (error) {
      showTrouble(
        error instanceof DaemonUnreachableError && error.code !== 'ETIMEDOUT'
          ? noDaemonError(scene.now.daemon.socketPath, error)
          : error,
      );
    }
  }
}

/** Throws if a named device is not there. */
function nextScene(
  { now: before, names }: { now?: Overview; names: readonly string[] },
  now: Overview,
): Scene {
  selectDevices(now, names);
  return { now, before, names };
}

export async function runTop(
  client: ControlClient,
  names: readonly string[],
  options: TopOptions,
): Promise<void> {
  const first = nextScene({ names }, await takeOverview(client));
  const isLive = isCapableTerminal(process.stdout) && options.count === undefined;
  await (isLive ? showLive : printFrames)(client, first, options);
}
