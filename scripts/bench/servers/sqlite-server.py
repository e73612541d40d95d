"""Holds copies of a database in memory. Each signal asks for a piece of work, and a line answers it.

Usage: sqlite-server.py DATABASE SECONDS
"""
import random
import signal
import sqlite3
import sys
import time

# Opened for writing, the file would be copied into the guest's memory.
source = sqlite3.connect(f'file:{sys.argv[1]}?mode=ro&immutable=1', uri=True)
seconds = int(sys.argv[2])
(last,) = source.execute('select max(number) from documents').fetchone()
copies = []


def add_copy():
    copies.append(sqlite3.connect(':memory:', isolation_level=None))
    (copies[-2] if len(copies) > 1 else source).backup(copies[-1])
    return len(copies)


def read_all():
    return sum(copy.execute('select sum(length(cast(document as blob))) from documents').fetchone()[0] for copy in copies)


def use_at_random():
    times = []
    end = time.monotonic() + seconds
    while (start := time.monotonic()) < end:
        copy, number = random.choice(copies), random.randint(0, last)
        (document,) = copy.execute('select document from documents where number = ?', (number,)).fetchone()
        if len(times) % 10 == 0:
            changed = document[:8] + '%032x' % random.getrandbits(128) + document[40:]
            copy.execute('update documents set document = ? where number = ?', (changed, number))
        times.append(time.monotonic() - start)
    return f'{len(times) / seconds} {sorted(times)[len(times) * 99 // 100] * 1000}'


WORK = {signal.SIGUSR1: use_at_random, signal.SIGUSR2: add_copy, signal.SIGHUP: read_all}
signal.pthread_sigmask(signal.SIG_BLOCK, WORK)
print('ready', flush=True)
while True:
    print(WORK[signal.sigwait(WORK)](), flush=True)
