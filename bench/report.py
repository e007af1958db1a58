# SPDX-License-Identifier: GPL-2.0-only
"""Turn what bench/measure left in a folder into a table and a JSON file.

Usage: report.py FOLDER JSON_FILE [KEY=VALUE...]

The pairs describe the setup, and are copied into both.
"""

import json
import sys
from collections import defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median

BASELINE = "linear"

Case = tuple[str, str, str]  # profile, job, stack


@dataclass
class Run:
    bytes_per_second: float
    bytes_per_byte: float
    flushes_per_write: float


@dataclass
class Result:
    """The medians of one case. A share is a rate over the baseline's median."""

    profile: str
    job: str
    stack: str
    share: float
    share_min: float
    share_max: float
    bytes_per_second: float
    bytes_per_byte: float
    flushes_per_write: float


def read_runs(folder: Path) -> dict[Case, list[Run]]:
    runs = defaultdict(list)
    for line in (folder / "runs").read_text().splitlines():
        profile, stack, job, report, *counters = line.split()
        bytes_before, flushes_before, bytes_after, flushes_after = map(int, counters)
        written = json.loads((folder / report).read_text())["jobs"][0]["write"]
        runs[profile, job, stack].append(
            Run(
                written["bw_bytes"],
                (bytes_after - bytes_before) / written["io_bytes"],
                (flushes_after - flushes_before) / written["total_ios"],
            )
        )
    return runs


def summarise(case: Case, runs: list[Run], baseline: list[Run]) -> Result:
    full_rate = median(run.bytes_per_second for run in baseline)
    rates = [run.bytes_per_second for run in runs]
    return Result(
        *case,
        share=median(rates) / full_rate,
        share_min=min(rates) / full_rate,
        share_max=max(rates) / full_rate,
        bytes_per_second=median(rates),
        bytes_per_byte=median(run.bytes_per_byte for run in runs),
        flushes_per_write=median(run.flushes_per_write for run in runs),
    )


def print_table(results: list[Result]) -> None:
    groups = defaultdict(list)
    for result in results:
        groups[f"{result.profile}, {result.job}"].append(result)
    for title, group in groups.items():
        print(f"\n{title:24} share      range    MiB/s  bytes/byte  flushes/write")
        for r in group:
            print(
                f"  {r.stack:22} {r.share:5.2f}  {r.share_min:4.2f}-{r.share_max:4.2f}"
                f" {r.bytes_per_second / 2**20:8.2f}"
                f" {r.bytes_per_byte:11.2f} {r.flushes_per_write:14.2f}"
            )


def main(folder: str, json_file: str, *pairs: str) -> None:
    runs = read_runs(Path(folder))
    results = [
        summarise(case, runs[case], runs[case[0], case[1], BASELINE]) for case in runs
    ]
    setup = {
        key: int(value) if value.isdigit() else value
        for key, _, value in (pair.partition("=") for pair in pairs)
    }
    print("\n" + ", ".join(f"{key} {value}" for key, value in setup.items()))
    print_table(results)
    document = {"setup": setup, "results": [asdict(result) for result in results]}
    Path(json_file).write_text(json.dumps(document, indent=2) + "\n")
    print(f"\nAlso in {json_file}")


if __name__ == "__main__":
    main(*sys.argv[1:])
