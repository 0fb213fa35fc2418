"""The sets of species that can be present while the rest stay absent: the invariant faces."""

import itertools

import numpy as np

from agepop.analysis.stationary.galerkin import Array
from agepop.analysis.stationary.system import StationaryProblem
from agepop.errors import warn
from agepop.expression import ZERO, Expr
from agepop.expression.algebra import Sign, fold

Species = frozenset[int]
_MOST_FACES = 256


class Faces:
    """If variables may have `any_sign`, what feeds one may cancel, so each can be absent."""

    def __init__(self, problem: StationaryProblem, any_sign: bool) -> None:
        self._problem, self._any_sign = problem, any_sign
        self._all = frozenset(range(len(problem.structure.species)))
        self._closures: dict[Species, Species] = {}
        self._signs: dict[Species, list[Sign]] = {}

    def listed(self) -> list[Species]:
        """From the most species to the fewest."""
        faces = [self._closure(frozenset())]
        for face in faces:  # the list grows meanwhile
            faces += [other for other in self.above(face) if other not in faces]
            if len(faces) > _MOST_FACES:
                faces = self._extreme()
                break
        return sorted(faces, key=lambda face: (-len(face), sorted(self._all - face)))

    def above(self, face: Species) -> list[Species]:
        """The faces that one more species leads to, with all those that it feeds."""
        return list(dict.fromkeys(self._closure(face | {i}) for i in sorted(self._all - face)))

    def free(self, face: Species) -> Array:
        """The unknowns that need not be 0."""
        structure, count = self._problem.structure, len(self._all)
        names = {structure.species[i] for i in self._all - face}
        free = np.ones(len(structure.scalars), bool)
        free[list(self._all - face)] = False
        for k, name in enumerate(structure.populations):
            boundary = structure.system.populations[name].boundary
            free[count + k] = name not in names and boundary is not ZERO
        for group in structure.groups:
            for row, owners in zip(group.rows, group.owners, strict=True):
                free[row] &= not all(names.intersection(term) for term in owners)
        free = free[: len(structure.unknowns)]
        free[list(structure.derived)] = False
        while made := [
            i for i, f in structure.derived.items() if not free[i] and self._made(f, free)
        ]:
            free[made] = True
        return free

    def _made(self, formula: Expr, free: Array) -> bool:
        zeros = dict.fromkeys(itertools.compress(self._problem.structure.unknowns, ~free), 0.0)
        return fold(formula, zeros.get).expr is not ZERO

    def has_doomed(self, face: Species) -> bool:
        """Whether one that is present can only fall, as a predator without prey does."""
        structure, free = self._problem.structure, self.free(face)
        zeros = dict.fromkeys(itertools.compress(structure.unknowns, ~free), 0.0)
        populations = dict(
            enumerate(structure.system.populations.values(), len(structure.variables))
        )
        zeros |= {p.density: 0.0 for i, p in populations.items() if i not in face}
        for p in (p for i, p in populations.items() if i in face):
            if all(fold(gain, zeros.get).expr is ZERO for gain in (p.boundary, p.source)):
                return True
        signs = self._rate_signs(face)
        return any(sign is Sign.NEGATIVE and i in face for i, sign in enumerate(signs))

    def _rate_signs(self, face: Species) -> list[Sign]:
        if face not in self._signs:
            self._signs[face] = [] if self._any_sign else self._problem.rate_signs(self.free(face))
        return self._signs[face]

    def _closure(self, face: Species) -> Species:
        if face not in self._closures:
            fed = self._fed(face)
            self._closures[face] = self._closure(face | fed) if fed else face
        return self._closures[face]

    def _fed(self, face: Species) -> Species:
        """The absent variables that are sure to rise, and populations that do at many sizes."""
        problem, free = self._problem, self.free(face)
        signs = self._rate_signs(face)
        if rising := {i for i, sign in enumerate(signs) if sign is Sign.POSITIVE} - face:
            return frozenset(rising)
        count, populations = len(problem.structure.variables), len(problem.structure.populations)
        fed = self._all - face - set(range(count))
        for size in (1.0, 1e-2, 1e2, 1e-8, 1e8):
            if fed:
                problem.forget()
                gains = np.abs(problem.residual(size * problem.typical * free)) > 0
                fed = frozenset(i for i in fed if gains[i] or gains[i + populations])
        return fed

    def _extreme(self) -> list[Species]:
        count = len(self._all)
        warn(
            f"there are over {_MOST_FACES} ways in which some of the {count} populations and "
            "variables may be absent, and only those with the fewest or the most absent were "
            "searched. Other equilibria may be missing: leave out species to list them."
        )
        sizes = sorted(range(count + 1), key=lambda k: min(k, count - k))
        sets = (frozenset(s) for k in sizes for s in itertools.combinations(range(count), k))
        return list(set(map(self._closure, itertools.islice(sets, _MOST_FACES))))
