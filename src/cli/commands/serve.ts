import type { Command } from 'commander';
import type { Flags } from '../../config/given-values.js';
import { examples } from '../format.js';

/** The flags that were typed, as text: the configuration's table parses them, just as it does a file's keys. */
function givenFlags(command: Command): Flags {
  const given = command.options.filter(
    (option) => command.getOptionValueSource(option.attributeName()) === 'cli',
  );
  return Object.fromEntries(
    given.map((option) => [
      `--${option.name().replace(/^no-/, '')}`,
      String(command.getOptionValue(option.attributeName())),
    ]),
  );
}

export function registerServe(program: Command): void {
  program
    .command('serve')
    .summary('run the daemon, in the foreground')
    .description(
      'Run the daemon, in the foreground. Its paths are under /run/uzram for root, and under ' +
        '$XDG_RUNTIME_DIR/uzram otherwise. Root reads /etc/uzram.conf, unless --config, --socket or ' +
        '--control is given; flags override it.',
    )
    .optionsGroup('Devices:')
    .option('--size <size>', 'size of each device, such as 4G (default: wait for disksize)')
    .option('--algorithm <names>', 'primary algorithm, then any secondaries: lz4, or "lz4 zstd(level=3)"')
    .option('--pool <name>', 'allocator (default: zsmalloc)')
    .option('--mem-limit <size>', 'most memory that each pool may use (default: no limit)')
    .option('--auto', 'move cold pages to a denser algorithm and to the backing store')
    .option('--no-auto', 'leave that off, whatever the configuration says')
    .option('--backing-dev <path>', 'block device or file that the first device writes back to')
    .option('--force-backing-dev', 'use it even if it holds a file system, which is then lost')
    .option('--no-encrypt-backing-dev', 'write it in the clear, as when it is on dm-crypt already')
    .option(
      '--track-freed-slots <mode>',
      'yes, no, or check: keep them, and report a read of one (default: yes)',
    )
    .option('--no-track-freed-slots', 'learn of freed swap slots from discards alone')
    .option('--devices <count>', 'number of devices (default: 1)')
    .optionsGroup('Daemon:')
    .option('--socket <path>', 'NBD socket (default: nbd.sock)')
    .option('--control <dir>', 'control directory (default: control, or SOCKET.control)')
    .option('--control-mode <mode>', 'auto, fuse or files (default: auto)')
    .option('--threads <count>', 'threads that compress (default: by CPU count)')
    .option('--no-harden', 'skip the steps that make it safe to swap on')
    .option('--allow-unsafe-swap', 'let swap go on even if a step without which the host can hang has failed')
    .option('--no-recover', 'let the devices end with this process: no restart after a crash, and no reload')
    .option('--recovery-timeout <seconds>', 'how long requests wait for a new daemon (default: 60)')
    .option('--log-level <level>', 'debug, info, warn, error or silent (default: info)')
    .option('--config <file>', 'configuration file, with drop-ins in FILE.d')
    .option('--check', 'check the flags and the configuration, print the settings, and exit')
    .optionsGroup('TCP:')
    .option('--listen <host:port>', 'serve NBD over TCP too')
    .option('--tls-psk <file>', 'demand TLS, with these shared keys: lines of name:hexkey')
    .option('--tls-certificates <dir>', 'demand TLS, with the server-cert.pem and server-key.pem there')
    .option('--tls-verify-peer', 'demand a client certificate too, signed by the ca-cert.pem there')
    .option('--allow-remote', 'let --listen take an address other than loopback, though clients need no key')
    .option('--allow-plain-swap', "serve this host's swap to TCP clients that show no key")
    .addHelpText(
      'after',
      examples(
        'uzram serve --size 4G --algorithm zstd',
        'uzram serve --size 8G --mem-limit 1G --auto --backing-dev /var/lib/uzram.img',
        'uzram serve --config my.conf --check',
      ),
    )
    .action(async ({ check }: { check?: boolean }, command: Command) => {
      const { runCheck, runServe } = await import('../run-serve.js');
      await (check ? runCheck : runServe)(givenFlags(command));
    });
}
