"""Usage: rewrite-half.py URI FILE. Writes a random half of FILE's pages again, each to its own place."""
import mmap
import random
import sys

import nbd

PAGE_BYTES = 4096

client = nbd.NBD()
client.connect_uri(sys.argv[1])
with open(sys.argv[2], "rb") as file:
    data = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
offsets = range(0, len(data), PAGE_BYTES)
for offset in random.Random(1).sample(offsets, len(offsets) // 2):
    client.pwrite(data[offset : offset + PAGE_BYTES], offset)
client.shutdown()
