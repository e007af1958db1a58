# SPDX-License-Identifier: GPL-2.0-only
"""Take lazy snapshots, and after each change 64 bytes of every 4 KiB.

Usage: sparse.py VOLUME MIB ROUNDS same|moving sequential|random

That is done in the first MIB mebibytes. The 64 bytes are the same in each round,
or somewhere else. The chunks are written in one sweep, or one by one in random
order.
"""

import mmap
import os
import random
import subprocess
import sys

CHUNK = 4096
CHANGE = 64


def main(volume: str, mib: str, rounds: str, place: str, order: str) -> None:
    disk = os.open(f"/dev/mapper/{volume}", os.O_RDWR | os.O_DIRECT)
    data = memoryview(mmap.mmap(-1, int(mib) << 20))
    os.preadv(disk, [data], 0)
    starts = list(range(0, len(data), CHUNK))

    for _ in range(int(rounds)):
        message = ["drive", "message", volume, "snapshot", "lazy"]
        subprocess.run(message, check=True, stdout=subprocess.DEVNULL)
        for start in starts:
            at = start + (random.randrange(CHUNK - CHANGE) if place == "moving" else 0)
            data[at : at + CHANGE] = random.randbytes(CHANGE)
        if order == "sequential":
            os.pwrite(disk, data, 0)
            continue
        for start in random.sample(starts, len(starts)):
            os.pwrite(disk, data[start : start + CHUNK], start)


if __name__ == "__main__":
    main(*sys.argv[1:])
