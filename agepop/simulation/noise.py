"""Draw the paths of a model's noise, and write them into its equations as tables of time."""

import hashlib
import itertools
import math
from dataclasses import replace

import numpy as np
from numpy.random import SeedSequence

from agepop.errors import ModelError
from agepop.expression import TIME, ZERO, Expr, node
from agepop.model import Model
from agepop.model.checks import located, whole
from agepop.model.equations import parameter_values
from agepop.model.model import AnyModel, held_noise
from agepop.model.noise import PathTable, Process, is_drawn, process_of
from agepop.simulation.request import Request
from agepop.types import Floats

Path = tuple[Floats, Floats]
"""Times, of which the first is the run's start, and the value that holds from each on."""

_MOST_VALUES = 10**7
_ROUNDING = 1e-9  # as a share of `every`


def noise_seed(seed: int, run: int = 0) -> SeedSequence:
    """What decides the noise in one run of a seed."""
    return SeedSequence(whole("seed", seed, 0, 2**63 - 1), spawn_key=(run, 1))


def noise_paths(model: Model, until: float, seed_sequence: SeedSequence) -> dict[str, Path]:
    """Each noise from the model's start to `until`. A later `until` only lengthens the paths.

    >>> model = Model(noise={"w": {"every": 2}}, variables={"y": {"rate": "w", "initial": 0}})
    >>> noise_paths(model, 5, noise_seed(0))["w"][0].tolist()
    [0.0, 2.0, 4.0]
    """
    values = parameter_values(model.parameters)
    with located(model.source):
        return {
            name: path_of(
                model, name, process_of(model.equations, name, values), until, seed_sequence
            )
            for name in model.noise
        }


def path_of(model: Model, name: str, process: Process, until: float, seed: SeedSequence) -> Path:
    """If the model starts from a run's state, the path goes on from the value there."""
    (every, sd, correlation), start = process, float(model.run.start)
    origin = start if (held := held_noise(model, name)) is None else held.origin
    if (until - origin) / every > _MOST_VALUES:
        raise ModelError(
            f"noise.{name}.every: at {every:g}, the path would have more than {_MOST_VALUES:,} "
            "values. Let each hold for longer, or end the run sooner."
        )
    first, last = (math.floor((t - origin) / every + _ROUNDING) for t in (start, until))
    present, *shocks = _generator(seed, name).standard_normal(last + 1)[first:].tolist()
    fresh = math.sqrt(1 - correlation**2)
    standard = itertools.accumulate(
        shocks,
        lambda z, shock: correlation * z + fresh * shock,
        initial=present if held is None else held.standard,
    )
    times = origin + every * np.arange(first, last + 1)
    times[0] = start
    return times, sd * np.array([*standard]) + 0.0


def _generator(seed: SeedSequence, name: str) -> np.random.Generator:
    """Each name has a stream of its own, whatever other noise there is."""
    key = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little")
    own = SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, key))
    return np.random.Generator(np.random.PCG64(own))


def as_table(name: str, times: Floats, values: Floats, run: Expr = ZERO) -> Expr:
    """A path as a formula. Given values by run and time, it is that of the run number `run`."""
    edges = np.append(times, np.finfo(float).max)
    runs = np.arange(len(values) + 1.0) if values.ndim > 1 else np.empty(0)
    steps = np.ascontiguousarray(np.atleast_2d(values).T)[..., None]
    return node("table", run, TIME, value=PathTable(runs, edges, steps, name=name))


def with_drawn_noise(request: Request, seed: SeedSequence) -> Request:
    """The request that a solver can take: each noise in it follows its path."""
    if is_drawn(request.model.equations):
        return request
    paths = noise_paths(request.model, float(request.times[-1]), seed)
    tables = {name: as_table(name, *path) for name, path in paths.items()}
    return replace(request, model=request.model._with_paths(tables))


def without_noise(model: AnyModel) -> AnyModel:
    """The model with each noise as a definition that is 0."""
    return model._without_noise() if model.noise else model
