# SPDX-License-Identifier: GPL-2.0-only
"""Turn a CloudPhysics trace into one log for fio for each of its minutes.

Usage: split_trace.py CSV_FILE FOLDER

The columns are version, seconds, SCSI opcode, bytes and sector. It prints the
size of a disk that holds the trace.
"""

import csv
import sys
from collections import defaultdict
from pathlib import Path

ACTIONS = {"2a": "write", "28": "read"}
MIB = 1 << 20


def main(trace: str, folder: str) -> None:
    minutes: dict[int, list[str]] = defaultdict(list)
    start, end = None, 0
    with open(trace, encoding="utf-8-sig", newline="") as file:
        for number, row in enumerate(csv.reader(file), 1):
            if not row or (number == 1 and not row[0].isdigit()):
                continue
            try:
                _, time, opcode, size, sector = row
                seconds, length, offset = int(time), int(size), int(sector) * 512
                action = ACTIONS[opcode.strip().lower()]
            except (ValueError, KeyError):
                sys.exit(f"{trace}:{number}: expected version,seconds,2a or 28,bytes,sector")
            start = seconds if start is None else start
            minutes[(seconds - start) // 60].append(f"disk {action} {offset} {length}\n")
            end = max(end, offset + length)
    if not minutes:
        sys.exit(f"{trace} has no requests")

    for index, minute in enumerate(sorted(minutes)):
        lines = ["fio version 2 iolog\ndisk add\ndisk open\n", *minutes[minute], "disk close\n"]
        Path(folder, f"minute.{index:06}").write_text("".join(lines))
    print(-(-end // MIB) * MIB)


if __name__ == "__main__":
    main(*sys.argv[1:])
