"""Holds copies of a database in memory. SIGUSR2 adds one, and at SIGUSR1 it reads and changes rows at random.

Usage: sqlite-server.py DATABASE SECONDS
"""
import random
import signal
import sqlite3
import sys
import time

SIGNALS = [signal.SIGUSR1, signal.SIGUSR2]
signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
# Opened for writing, the file would be copied into the guest's memory.
source = sqlite3.connect(f'file:{sys.argv[1]}?mode=ro&immutable=1', uri=True)
seconds = int(sys.argv[2])
(last,) = source.execute('select max(number) from documents').fetchone()
copies = []


def add_copy():
    copies.append(sqlite3.connect(':memory:', isolation_level=None))
    source.backup(copies[-1])
    return len(copies)


def work():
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


print('ready', flush=True)
while True:
    print(work() if signal.sigwait(SIGNALS) == signal.SIGUSR1 else add_copy(), flush=True)
