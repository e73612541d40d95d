import { Argument, type Command } from 'commander';
import { SYSTEM_CONFIG_PATH } from '../../daemon/paths.js';
import { asUsageError } from '../errors.js';
import { examples } from '../format.js';

const STEPS = ['activate', 'clean', 'sleep', 'wake'] as const;

const STEP_HELP = `
Steps:
  activate   turn the running daemon's configured devices into swap and mounts
  clean      take down what a killed daemon left behind
  sleep      take all uzram swap off; if this fails, the host must not sleep
  wake       put that swap back`;

async function runStep(step: (typeof STEPS)[number], { config }: { config: string }): Promise<void> {
  if (process.geteuid?.() !== 0) throw new Error('this changes the host, and needs root: try sudo');
  const say = (sentence: string): void => console.log(sentence);
  (await import('../../daemon/hardening.js')).shedHardening();
  if (step === 'sleep' || step === 'wake') {
    const { prepareForSleep, wake } = await import('../../daemon/service/sleep.js');
    return step === 'sleep' ? prepareForSleep(say) : wake(say);
  }
  const { loadSettings } = await import('../../daemon/config/settings.js');
  const settings = await asUsageError(() => loadSettings({ '--config': config }));
  if (step === 'clean')
    return (await import('../../daemon/service/clean.js')).clean(settings.socketPath, say);
  await (await import('../connect.js')).connectToDaemon({ control: settings.controlPath });
  await (await import('../../daemon/service/activate.js')).activate(settings, say);
}

export function registerService(program: Command): void {
  program
    .command('service')
    .description('run one step of the systemd units; other init systems can use them too')
    .addArgument(new Argument('<step>').choices(STEPS))
    .option('--config <file>', "the daemon's configuration", SYSTEM_CONFIG_PATH)
    .addHelpText('after', `${STEP_HELP}\n${examples('uzram service activate --config /etc/uzram.conf')}`)
    .action(runStep);
}
