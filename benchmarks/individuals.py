"""Whole individuals: their speed beside Gillespie's method, and the cost of an event."""

import functools
import math
from collections.abc import Iterator

import numpy as np

import agepop
from benchmarks.peers import gillespie
from benchmarks.timing import Row, best_time

_UNTIL = 4.0
_LIFESPAN = 3.0


def _events(model: agepop.Model, tallies: list[str], runs: int, scale: float, until: float) -> int:
    """Make an ensemble, and count its events."""
    made = agepop.ensemble(
        model,
        runs,
        individuals=True,
        scale=scale,
        max_individuals=2_000_000,
        series=[f"accumulated({tally})" for tally in tallies],
        until=until,
        every=until,
        workers=1,
    )
    return round(scale * sum(made[name].sum() for name in made))


def _beside_gillespie(runs: int, scale: float) -> Row:
    model = agepop.load("bartlett")
    tallies = ["prey.recruits", "prey.deaths", "predators.deaths", "conversion.flow"]
    ours, events = best_time(functools.partial(_events, model, tallies, runs, scale, _UNTIL))
    rates = np.array([model.parameters[name] for name in ("alpha", "beta", "gamma", "delta")])
    random = np.random.Generator(np.random.SFC64(0))
    theirs, their_events = best_time(lambda: gillespie.bartlett(random, runs, scale, _UNTIL, rates))
    if not math.isclose(events, their_events, rel_tol=0.02):
        raise RuntimeError(f"The peer is not Bartlett's model: {their_events} events for {events}.")
    speed, their_speed = events / ours / 1e6, their_events / theirs / 1e6
    return (
        f"bartlett, {runs:,} runs from {25 * scale:,.0f} individuals",
        f"{speed:.3g} million events a second; Gillespie's method makes {their_speed:.3g} million",
        f"{speed / their_speed:.2g}",
    )


def _crowded(max_age: float | None) -> agepop.Model:
    """One population whose total starts at 1, and has its stable equilibrium there."""
    births = 1 if max_age is None else -1 / math.expm1(-max_age)
    life = {"mortality": "x.total", "fertility": births, "initial": "a < 1"}
    return agepop.Model(populations={"x": life | ({"max_age": max_age} if max_age else {})})


def _nanoseconds(model: agepop.Model, number: float) -> float:
    """Of one event: what a run of 8 million takes beyond one that only places its founders."""
    run = functools.partial(_events, model, ["x.recruits", "x.deaths"], 1, number)
    (short, few), (long, many) = (best_time(functools.partial(run, n / number)) for n in (1, 4e6))
    return 1e9 * (long - short) / (many - few)


def individuals() -> Iterator[Row]:
    yield "work", "speed or cost", "ratio"
    yield _beside_gillespie(20_000, 1.0)
    yield _beside_gillespie(10, 10_000.0)
    for label, max_age in (("without", None), ("with", _LIFESPAN)):
        few, many = (_nanoseconds(_crowded(max_age), number) for number in (1e3, 1e6))
        yield (
            f"an event under crowding, {label} a `max_age`",
            f"{many:.0f} ns among a million individuals, and {few:.0f} ns among a thousand",
            f"{many / few:.2g}",
        )
