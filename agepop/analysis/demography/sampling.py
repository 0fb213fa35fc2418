"""A life history in numbers: on panels fine enough, and up to an age great enough."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from agepop.analysis.demography.environment import TOLERANCE
from agepop.analysis.demography.kinds import kinds_of, moves_at_one_age
from agepop.analysis.demography.life_cycle import LifeCycle
from agepop.analysis.demography.life_history import LifeHistory, Part
from agepop.analysis.demography.schedule import DEPTH, ORDER, Kind, Schedule
from agepop.analysis.demography.stage import Stage
from agepop.analysis.stationary.adaptivity import MOST_PANELS, adapted
from agepop.analysis.stationary.profile import AgeProblem, PanelNotConverged, Profile
from agepop.errors import ModelError, warn
from agepop.expression import AGE, ZERO, Uses, evaluate
from agepop.numerics.legendre import Mesh
from agepop.numerics.roots import NotConverged
from agepop.types import Floats
from agepop_solvers.stationary.work import FIXED

_NEGLIGIBLE = 1e-17
_STEEPEST = 4.0  # the most that a panel may add to the exponent of the survivors
_MOST_DOUBLINGS = 60
_FAR = 1e30


@np.errstate(all="ignore")
def life_cycle(life: LifeHistory, *, only_r: bool = False) -> LifeCycle:
    """The stages are refined in turn, as each needs r and so all the others, until none changes.

    With `only_r`, ages that do not bear on r may be left out, all flows count as births, and
    poles earn no warning.
    """
    kinds = dict.fromkeys(life.parts, Kind.BIRTH) if only_r else kinds_of(life)
    stages: dict[tuple[str, ...], Stage] = {}
    samplers = [_Sampler(life, states, kinds, stages, only_r) for states in life.stages]
    waiting = [*samplers]
    try:
        for sampler in samplers if len(samplers) > 1 else ():
            sampler.start()
        while waiting:
            if (sampler := waiting.pop(0)).step():
                waiting += [other for other in samplers if other not in (*waiting, sampler)]
            if not sampler.done:
                waiting.append(sampler)
    except PanelNotConverged as failure:
        raise ModelError(
            f"the traits of {sampler.name} cannot be followed past age {failure.age:g}. "
            "Check their rates, or give a max_age."
        ) from None
    except NotConverged:
        raise ModelError(
            f"the survival or the births of {sampler.name} cannot be summed over age: they die "
            "away too slowly, or a rate has a pole. Check the rates, or give a max_age."
        ) from None
    for sampler in () if only_r else samplers:
        warn_of_poles(sampler.problem)
    return LifeCycle(tuple(stages.values()))


def schedule_of(life: LifeHistory) -> Schedule:
    """The schedule of the population's recruits."""
    return life_cycle(life).cohort


def warn_of_poles(problem: AgeProblem) -> None:
    """Panels can come as near to birth as they need, but to other ages only as rounding allows."""
    for pole in problem.domain.singularities(problem.environment):
        if pole.place > 0:
            warn(pole.message)


def panel_errors(mesh: Mesh, values: Floats) -> Floats:
    """How far an integral of these values over a part of each panel may be off."""
    return mesh.interpolant(values).errors() * mesh.widths


class _Sampler:
    """Samples one stage, and keeps its latest sample among `stages`.

    The moments of its problem are the losses, the transfers, the inflows' shapes and the parts.
    The masses of the first two are the jumps.
    """

    def __init__(
        self,
        life: LifeHistory,
        states: tuple[str, ...],
        kinds: Mapping[Part, Kind],
        stages: dict[tuple[str, ...], Stage],
        only_r: bool,
    ) -> None:
        self._life, self._states, self._stages, self._only_r = life, states, stages, only_r
        self.name, self.done = ", ".join(states), False
        self._parts = {part: kinds[part] for part in life.parts_from(*states)}
        self._transfers = life.transfers(states)
        self._copies = np.zeros((len(states), len(states)), bool)
        for giver, x in set(self._transfers) - set(moves_at_one_age(life)):
            self._copies[states.index(x), states.index(giver)] = x != giver
        self._inflows = life.entries_to(states)[len(states) :]
        rows = [[life.while_in(life.balances[x].loss, x), life.jump(x, x)] for x in states]
        rows += [
            [
                life.while_in(life.balances[x].transfers[y], x, y),
                ZERO if x == y else life.jump(x, y),
            ]
            for y, x in self._transfers
        ]
        rows += [[life.balances[x].shapes[driver]] for x, driver in self._inflows]
        rows += [[life.while_in(term, p.source) for term in life.parts[p]] for p in self._parts]
        self._ends = np.array([life.max_age(x) for x in states])
        self.problem = life.age_problem(rows, self._ends.max(), states[0])
        self._edges, self._doublings = self.problem.domain.first_edges(), 0
        self._profile: Profile | None = None
        self._extend()

    def start(self) -> None:
        """Take a first sample, with no regard to the other stages."""
        self._profile, mesh = adapted(self.problem, Mesh(self._edges, ORDER), coarse_for_traits)
        self._edges, self._stages[self._states] = mesh.edges, self._sampled(self._profile)

    def step(self) -> bool:
        """Refine the mesh, and lengthen it unless it is `done`. Returns whether it has changed."""
        count = len(self._stages[self._states].edges) if self._profile else 0
        self._profile, mesh = adapted(self.problem, Mesh(self._edges, ORDER), self._too_coarse)
        self._edges = mesh.edges
        self.done = self.problem.domain.bounded or self._is_over(DEPTH, _NEGLIGIBLE)
        if not self.done and self._doublings < _MOST_DOUBLINGS:
            self._extend()
        elif not self.done and not self._is_over(0, TOLERANCE):
            raise NotConverged
        else:  # a tail may fall as a power of age
            self.done = True
        return len(self._profile.mesh.edges) != count

    def _extend(self) -> None:
        if not (domain := self.problem.domain).bounded:
            self._edges = domain.extended(self._edges, 2 * max(self._edges[-1], domain.reach))
            self._doublings += 1
        if len(self._edges) > MOST_PANELS:
            raise NotConverged

    def _sampled(self, profile: Profile) -> Stage:
        life, mesh, place = self._life, profile.mesh, self._states.index
        counts = np.cumsum([len(self._states), len(self._transfers), len(self._inflows)])
        losses, transfers, shapes, fertility = np.split(
            profile.integrands.transpose(2, 0, 1), counts
        )
        bears = profile.masses[:, counts[-1] :].any(axis=1)
        litters = profile.masses[bears, counts[-1] :].T
        generator = np.zeros((*mesh.nodes.shape, counts[0], counts[0]))
        arrivals = np.zeros((*mesh.nodes.shape, counts[0], len(shapes)))
        for k, (x, loss) in enumerate(zip(self._states, losses, strict=True)):
            self._require(np.isfinite(loss), mesh.nodes, x, "mortality", "is not a finite number")
            generator[..., k, k] = -loss
        for (giver, x), rate in zip(self._transfers, transfers, strict=True):
            generator[..., place(x), place(giver)] += self._checked(rate, mesh.nodes, x, "inflow")
        for k, ((x, _), shape) in enumerate(zip(self._inflows, shapes, strict=True)):
            arrivals[..., place(x), k] = self._checked(shape, mesh.nodes, x, "inflow")
        for part, flow, sizes in zip(self._parts, fertility, litters, strict=True):
            self._checked(flow, mesh.nodes, part.target.state, "recruitment")
            self._checked(sizes, mesh.edges[bears], part.target.state, "recruitment")
        jumps = np.zeros_like(generator[:, 0])
        for k, (giver, x) in enumerate([*((x, x) for x in self._states), *self._transfers]):
            jumps[:, place(x), place(giver)] += profile.masses[:-1, k]
        crossings = mesh.edges[:-1][profile.modes.triggers != FIXED]
        return Stage(
            self._states,
            self._states[0] not in life.environment.scalars.rates,
            self._ends,
            mesh.edges,
            generator,
            self._copies,
            arrivals,
            fertility,
            mesh.edges[bears],
            litters,
            np.array([part.lag for part in self._parts]),
            np.array([part.living for part in self._parts], bool),
            np.array([place(part.source) for part in self._parts], int),
            np.array([life.entries.index(part.target) for part in self._parts], int),
            np.array([*self._parts.values()], int),
            float(crossings.max(initial=self.problem.domain.last_breakpoint)),
            max(float(losses[0, -1, -1]), 1 / _FAR) if self._far_loss is None else self._far_loss,
            jumps if jumps.any() else None,
        )

    @cached_property
    def _far_loss(self) -> float | None:
        """The first state's loss at very great ages, unless a trait decides it."""
        loss, values = self._life.balances[self._states[0]].loss, self._life.environment.values
        if self._ends[0] < np.inf:
            return np.inf
        if loss.uses & Uses.COHORT:
            return None
        far = evaluate(loss, {**values, AGE: _FAR * np.linspace(1, np.pi, 101)})
        return float(np.nan_to_num(far.mean(), nan=np.inf, posinf=np.inf))

    def _discounted(self) -> Iterator[tuple[Schedule, float]]:
        """Each entry's schedule, with each discount rate that is wanted."""
        r, stage = self._cycle.r, self._stages[self._states]
        only_r = self._only_r and not self.problem.equations.thresholds  # any life may reach one
        for rate in {0.0} if np.isnan(r) else {r} if only_r else {0.0, r}:
            yield from ((schedule, rate) for schedule in stage.schedules(rate))
        if stage.lives is not stage and not self._only_r:
            yield from ((schedule, 0.0) for schedule in stage.lives.schedules(0))

    def _integrands(self, schedule: Schedule, r: float) -> Iterator[tuple[Floats, Floats]]:
        """What must be integrated: its values at the nodes, and its mass in each panel.

        Where the survivors have no finite integral, only the flows that decide r and R0 count.
        """
        mesh, targets = schedule.mesh, self._stages[self._states].targets
        for logs in _finite_occupancy(schedule, r):
            survivors = np.exp(logs - logs.max())
            yield survivors, (survivors * mesh.weights).sum(axis=1)
        wanted = schedule.final_losses[schedule.sources] + r > 0
        if r or not schedule.is_boundless:
            wanted |= self._cycle.renewing[targets]
        home = np.searchsorted(mesh.edges[1:-1], schedule.litter_ages)
        by_part = schedule.maternity(r)
        for target in np.unique(targets[wanted]):
            flow, litters = (sizes[wanted & (targets == target)].sum(axis=0) for sizes in by_part)
            yield flow, (flow * mesh.weights).sum(axis=1) + np.bincount(home, litters, len(mesh))

    def _too_coarse(self, profile: Profile) -> NDArray[np.bool_]:
        """An error in a loss or a transfer counts for all the mass that comes after it."""
        mesh, marked = profile.mesh, coarse_for_traits(profile)
        if mesh.bisected(marked) is not mesh:  # the rates mean nothing until the traits are right
            return marked
        stage = self._stages[self._states] = self._sampled(profile)
        self._cycle = LifeCycle(tuple(self._stages.values()))
        rounding = 1e-14 * np.abs(stage.generator).max(axis=1)
        rough = (mesh.interpolant(stage.generator).errors() - rounding).clip(0).sum(axis=1)
        for shape in stage.arrivals.sum(axis=2).transpose(2, 0, 1):
            marked |= panel_errors(mesh, shape) > TOLERANCE
        for schedule, r in self._discounted():
            logs = schedule.log_occupancy().max(axis=1)
            in_hazard = np.nansum(rough * np.exp(logs.T - logs.max(axis=1)).T, axis=1) * mesh.widths
            for values, masses in self._integrands(schedule, r):
                errors = panel_errors(mesh, values) + in_hazard * masses[::-1].cumsum()[::-1]
                marked |= errors > TOLERANCE * masses.sum()
            for logs in _finite_occupancy(schedule, r):
                falls = logs[:, 0] - logs[:, -1]
                marked |= (falls > _STEEPEST) & (falls < np.inf) & (logs[:, 0] > -DEPTH)
        return marked

    def _is_over(self, depth: float, share: float) -> bool:
        """Whether survivors are below exp(-depth), and the last quarter has this share at most."""
        for schedule, r in self._discounted():
            end = schedule.edges[-1]
            late = schedule.edges[1:] > 0.75 * end
            if any(logs[-1, -1] > -depth for logs in _finite_occupancy(schedule, r)):
                return False
            if any(m[late].sum() > share * m.sum() for _, m in self._integrands(schedule, r)):
                return False
            underflowing = schedule.maternity(r)[0][schedule.fertility < 1e-290]
            if r and underflowing.max(initial=0) * end > TOLERANCE:
                raise NotConverged
        return True

    def _checked(self, sizes: Floats, ages: Floats, state: str, key: str) -> Floats:
        self._require(np.isfinite(sizes), ages, state, key, "per head is not finite")
        floor = -1e-12 * np.abs(sizes).max(initial=0)
        self._require(sizes >= floor, ages, state, key, "per head is negative")
        return sizes

    def _require(
        self, sound: NDArray[np.bool_], ages: Floats, state: str, key: str, fault: str
    ) -> None:
        if not sound.all():
            is_variable = state in self._life.environment.scalars.rates
            place = f"variables.{state}.rate" if is_variable else f"populations.{state}.{key}"
            raise ModelError(
                f"{place} {fault} at age {ages[~sound].min():.6g}, in the state that demography "
                "holds fixed. Check the formula, give a max_age, or ask for the demography at "
                "an equilibrium."
            )


def _finite_occupancy(schedule: Schedule, r: float) -> Iterator[Floats]:
    """log(l(a) exp(-r a)) in each state that is reached, and in which it has a finite integral.

    For arrivals at many ages it is 0 at its peak.
    """
    by_state = schedule.log_occupancy(r).transpose(2, 0, 1)
    for logs in by_state[(schedule.final_losses + r > 0) & schedule.shares.any(axis=(0, 1))]:
        yield logs if schedule.elapsed is None else logs - logs.max()


def coarse_for_traits(profile: Profile) -> NDArray[np.bool_]:
    """Marks the panels that resolve too little of a trait, or may hide a switching surface."""
    mesh, marked = profile.mesh, profile.hides_surface.copy()
    for trait in profile.values.transpose(2, 0, 1):
        sizes = np.maximum.accumulate(np.abs(trait).max(axis=1))
        typical = sizes[np.searchsorted(mesh.edges[1:-1], profile.problem.domain.reach / 2)]
        marked |= mesh.interpolant(trait).errors() > 1e-10 * np.maximum(sizes, typical)
    return marked
