import { START_GUARD_PERL } from '../../host/guard/start-guard.js';
import { quoted } from '../../linux/exec.js';
import { STOP_DEVICES_PERL } from '../../transport/ublk/last-resort.js';
import { KEEPER_VARIABLE, programWords, serveWords, TAKEOVER_VARIABLE } from './program.js';

/**
 * Its input is the lifeline, which ends with the daemon's last thread; a line on it dismisses the keeper. From then on
 * it prints nothing until all is over, since the reader of the log may be in swap.
 */
const WAIT = `
trap '' HUP INT QUIT TERM PIPE ALRM USR1 USR2
read -r _ && exit
exec </dev/null 4>&2 2>/dev/null`;

/**
 * A daemon says with SIGUSR1 that it serves, and kills this shell when it has served long enough to start its own
 * keeper. SIGKILL comes from outside, so it is no sign of a daemon that crashes again and again.
 * In the end it empties the parcel, which frees the state even if systemd holds that too.
 */
const restart = (timeoutSeconds: number): string => `
read_clock() { read -r now _ </proc/uptime; now=\${now%.*}\${now#*.}; }
start_clock() { read_clock; deadline=$((now + ${timeoutSeconds * 100})); }
has_time() { read_clock; [ "$now" -lt "$deadline" ]; }
trap 'serving=1 woken=1' USR1
trap 'stopping=1 woken=1' TERM
stopping=
start_clock
while has_time; do
  serving=
  guard=$(perl -e ${quoted(START_GUARD_PERL)} $$ 3<&- 4>&-)
  ${TAKEOVER_VARIABLE}=recovery ${KEEPER_VARIABLE}=$$ ${quoted(...serveWords)} 2>&4 4>&- &
  daemon=$!
  while [ -z "$serving" ] && kill -0 $daemon; do
    has_time || { kill -KILL $daemon; kill $guard; break 2; }
    sleep 0.5 >/dev/null 3<&- 4>&- &
    wait $!
  done
  kill $guard
  woken=1
  while [ -n "$woken" ]; do
    woken=
    [ -z "$stopping" ] || kill $daemon
    wait $daemon
    status=$?
  done
  [ $status != 0 ] || exit
  [ "$status $serving" != '137 1' ] || start_clock
done
dd count=1 <&3 >/dev/null
exec 3<&-`;

/** The kernel would hold the requests that were under way for ever. The records are those of attachments.ts. */
const failNbdRequests = (socketPath: string): string => `
PATH=$PATH:/usr/sbin:/sbin ublk_ids=
for record in ${quoted(socketPath)}.nbd* ${quoted(socketPath)}.ublkb*; do
  name=\${record##*.}
  case $name in nbd*) file=pid ;; *) file=diskseq ;; esac
  read -r id <"/sys/block/$name/$file" || continue
  case $(readlink "$record") in *" $id export="*) ;; *) continue ;; esac
  case $name in nbd*) nbd-client -d "/dev/$name" >/dev/null ;; *) ublk_ids="$ublk_ids \${name#ublkb}" ;; esac
done`;

/** A ublk device that is stopped can never be taken out of swap, so that comes first, if Node.js can start. */
const failUblkRequests = (socketPath: string): string => `
if [ -n "$ublk_ids" ]; then
  timeout -s KILL 30 ${quoted(...programWords, 'swapoff', '--socket', socketPath)} >/dev/null &
  wait $!
  perl -e ${quoted(STOP_DEVICES_PERL)} $ublk_ids
fi`;

/** For systemd, the exit code asks for a fresh start. */
const giveUp = (timeoutSeconds: number): string => `
echo 'uzram: giving up after ${timeoutSeconds} s without a daemon that stays up: the devices fail, and their data is lost' >&4
[ -z "$NOTIFY_SOCKET" ] || systemd-notify --pid=$$
exit 75`;

/** For /bin/sh, with the parcel as descriptor 3. Without a timeout it starts no daemon. */
export function keeperScript(socketPath: string, timeoutSeconds: number | undefined): string {
  const fail = failNbdRequests(socketPath) + failUblkRequests(socketPath);
  if (timeoutSeconds === undefined) return WAIT + fail;
  return WAIT + restart(timeoutSeconds) + fail + giveUp(timeoutSeconds);
}
