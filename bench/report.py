# SPDX-License-Identifier: GPL-2.0-only
"""Turn the records of bench/measure into tables, JSON and a plot.

Usage: report.py FOLDER [KEY=VALUE...]

The pairs describe the setup. A rate is in MiB or transactions a second, and its
share is over the median rate of the first stack in its case.
"""

import json
import subprocess
import sys
from collections import defaultdict
from dataclasses import asdict, dataclass
from itertools import groupby
from pathlib import Path
from statistics import median

Case = tuple[str, str, str]  # experiment, profile, name
Samples = dict[str, list[float]]  # by metric


@dataclass
class Figure:
    median: float
    low: float
    high: float

    @classmethod
    def of(cls, values: list[float], unit: float = 1) -> "Figure":
        return cls(median(values) / unit, min(values) / unit, max(values) / unit)

    def __str__(self) -> str:
        digits = 3 if self.median < 2 else 2 if self.median < 100 else 0
        texts = [f"{value:.{digits}f}" for value in (self.median, self.low, self.high)]
        return texts[0] if texts[1] == texts[2] else "{} ({}-{})".format(*texts)


@dataclass
class Result:
    experiment: str
    profile: str
    case: str
    stack: str
    figures: dict[str, Figure]


def read_records(path: Path) -> dict[Case, dict[str, Samples]]:
    cases: dict[Case, dict[str, Samples]] = defaultdict(dict)
    for line in path.read_text().splitlines():
        experiment, profile, name, stack, *words = line.split("\t")
        samples = cases[experiment, profile, name].setdefault(stack, defaultdict(list))
        for word in words:
            metric, _, value = word.partition("=")
            above, _, below = value.partition("/")
            samples[metric].append(float(above) / float(below or 1))
    return cases


def summarise(case: Case, stacks: dict[str, Samples]) -> list[Result]:
    baseline = next(iter(stacks.values())).get("rate")
    results = []
    for stack, samples in stacks.items():
        figures = {"share": Figure.of(samples["rate"], median(baseline))} if baseline else {}
        figures |= {metric: Figure.of(values) for metric, values in samples.items()}
        results.append(Result(*case, stack, figures))
    return results


def table(results: list[Result]) -> str:
    metrics = list(dict.fromkeys(metric for result in results for metric in result.figures))
    rows = [["", *metrics]]
    rows += [[r.stack, *(str(r.figures.get(metric, "")) for metric in metrics)] for r in results]
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in rows]
    first = results[0]
    return "\n".join([f"{first.experiment}, {first.profile}: {first.case}", *lines, ""])


def plot(results: list[Result], path: Path) -> None:
    """First writes beside the peers, with a panel for each profile."""
    writes = [r for r in results if r.experiment == "writes" and r.stack != "linear"]
    panels = [(name, list(rows)) for name, rows in groupby(writes, lambda r: r.profile)]
    if not panels:
        return
    script = [
        f"set terminal pngcairo size {520 * len(panels)},380 font 'DejaVu Sans,9'",
        f"set multiplot layout 1,{len(panels)}",
        "set style data histogram; set style histogram errorbars gap 1 linewidth 1",
        "set style fill solid 0.8 noborder; set errorbars linecolor 'black'; set grid ytics",
        "set key below horizontal reverse Left samplen 1; set xtics scale 0; set offsets -.4,-.4",
        "set arrow from graph 0, first 1 to graph 1, first 1 nohead dashtype 2 front",
        "set logscale y 2; set ylabel 'share of dm-linear'; set format y '%.3g'",
    ]
    for profile, rows in panels:
        stacks = list(dict.fromkeys(r.stack for r in rows))
        script += [f"${profile} << END"]
        for case, group in groupby(rows, lambda r: r.case):
            shares = (asdict(r.figures["share"]).values() for r in group)
            script += [" ".join([case, *(str(value) for share in shares for value in share)])]
        bars = (
            f"${profile} using {3 * i + 2}:{3 * i + 3}:{3 * i + 4}:xtic(1) title '{stack}'"
            for i, stack in enumerate(stacks)
        )
        script += ["END", f"set title 'First writes after a snapshot, {profile}'"]
        script += [f"plot {', '.join(bars)}"]
    script += ["unset multiplot"]
    with path.open("wb") as image:
        subprocess.run(["gnuplot"], input="\n".join(script).encode(), stdout=image, check=True)


def main(folder: str, *pairs: str) -> None:
    cases = [summarise(*case) for case in read_records(Path(folder, "records")).items()]
    results = [result for case in cases for result in case]
    setup = {
        key: int(value) if value.isdigit() else value
        for key, _, value in (pair.partition("=") for pair in pairs)
    }
    text = "\n".join([", ".join(pairs), "", *map(table, cases)])
    print(text)
    Path(folder, "results.txt").write_text(text)
    document = {"setup": setup, "results": [asdict(result) for result in results]}
    Path(folder, "results.json").write_text(json.dumps(document, indent=2) + "\n")
    plot(results, Path(folder, "plot.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
