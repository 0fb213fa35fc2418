"""Measure agepop, print a table for each part, and draw error against time."""

import argparse
import os
import platform
import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from benchmarks import figure, measures, race
from benchmarks.timing import Row

_PARTS = ["race", *measures.PARTS]


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="parts to run")
    parser.add_argument("--cap", type=float, default=3.0, help="seconds for one run of a peer")
    parser.add_argument("--figure", type=Path, default=Path("benchmark.png"), help="where to draw")
    options = parser.parse_args()
    if not options.cap > 0:
        parser.error("--cap must be a positive number of seconds")
    return options


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, "
        f"{platform.system()}, Python {platform.python_version()}, {libraries}"
    )


def _rows(part: str, options: argparse.Namespace) -> Iterator[Row]:
    if part != "race":
        return measures.PARTS[part]()
    runs = race.run_race(options.cap)
    figure.draw(runs, options.figure)
    return race.rows(runs, options.cap)


def main() -> None:
    options = _options()
    print(_hardware())
    for part in options.only:
        for k, row in enumerate(_rows(part, options)):
            line = f"| {' | '.join(row)} |"
            print(line if k else f"\n{line}\n{'|---' * len(row)}|", flush=True)


if __name__ == "__main__":
    main()
