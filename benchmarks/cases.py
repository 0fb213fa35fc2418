"""The reference cases, and the error of a solution to one."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import agepop

Floats = NDArray[np.float64]
Series = Mapping[str, Floats]
FOLDER = Path(__file__).parents[1] / "tests" / "cases"


@dataclass(frozen=True)
class Case:
    title: str
    name: str
    model: agepop.Model
    times: Floats
    expected: Series

    def error(self, series: Series) -> float:
        """The worst over the series, each relative to its largest value."""
        errors = [abs(series[k] - v).max() / abs(v).max() for k, v in self.expected.items()]
        return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))


def load_case(name: str, title: str = "", **changes: float) -> Case:
    (entry,) = (
        entry
        for entry in json.loads((FOLDER / "expected.json").read_text("utf-8"))
        if (entry["kind"], entry["model"], entry["set"]) == ("simulate", name, changes)
    )
    times = entry["every"] * np.arange(1.0, entry["until"] / entry["every"] + 1)
    expected = {key: np.array(values) for key, values in entry["series"].items()}
    return Case(title or name, name, agepop.load(name).with_parameters(**changes), times, expected)


def raced_cases() -> list[Case]:
    return [
        load_case("logistic-renewal"),
        load_case("selective-predation"),
        load_case("blowflies"),
        load_case("blowflies", "blowflies, off the grid", tau=2**0.5),
    ]
