"""The maximum-correntropy estimator (Nogueira 2024), as re-weighted least squares.

It maximises the sum of exp(−r² / 2k²), with each residual r in its reading's own sigmas. That sum
has many peaks, so the kernel shrinks from wide along several paths, and the best end is kept.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.estimation.bad_data import threshold
from cosim.estimation.bounded import bounded_wls
from cosim.estimation.iteration import has_settled
from cosim.estimation.linear import SingularError
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.pseudo_flow import against_the_flow
from cosim.estimation.steps import Hachtel
from cosim.estimation.wls import as_state, wls
from cosim.metering.places import ANGLE_KINDS, VOLTAGE_KINDS

KERNEL_SIGMAS = 3.0
"""Wide enough to lose under 1 % of accuracy on clean readings; a 15-sigma error has no weight."""

_WIDENINGS = 2 ** np.arange(9.0, 0, -0.75)
_NO_WEIGHT = 1e-6
_MAX_ITERATIONS = 150
_MAX_BANDED_ROUNDS = 40
_SETTLED_WEIGHTS = 1e-3
_TOLERANCE_PU = 1e-7
_ROUNDING_PU = 1e-6
_KEPT_WITHIN_PU, _KEPT_SIGMAS = 5e-3, 0.08
"""A factorisation serves while the state and the weights stay this near."""
_VAGUEST_VOLTAGE = 0.05
_VAGUEST_ANGLE_RAD = 1.0


def mcc(problem: Problem, kernel_pu: float | None = None) -> Estimate:
    """With `kernel_pu`, real readings count by their raw per-unit residuals, as in the paper."""
    if kernel_pu is not None:
        raw = np.where(problem.is_pseudo, problem.sigmas, kernel_pu / KERNEL_SIGMAS)
        problem = replace(problem, sigmas=raw)
    climbers = []
    paths: list[Callable[[Problem], _Climber]] = [_from_vague_meters, _from_least_squares]
    if (opposed := against_the_flow(problem)).any():
        paths.append(partial(_from_vague_meters, doubted=opposed))
    for path in paths:
        with suppress(SingularError):
            climbers.append(path(problem))
    for climber in sorted(climbers, key=_Climber.correntropy, reverse=True):
        with suppress(SingularError):
            if climber.settle() and (not problem.is_banded or climber.settle_in_bands()):
                return _conclude(climber, sum(each.iterations for each in climbers))
    return Estimate(problem, problem.start, False, _MAX_ITERATIONS, np.nan)


def mcc_from(problem: Problem, guide: Estimate) -> Estimate:
    """The nearest peak, for an estimate that is known to be clear of the bad readings."""
    climber = _Climber(problem, guide.state)
    with suppress(SingularError):
        if climber.settle():
            return _conclude(climber, climber.iterations)
    return mcc(problem)


class _Climber:
    _latest: tuple[Complexes, Problem, Floats] | None = None

    def __init__(self, problem: Problem, state: Complexes, iterations: int = 0) -> None:
        self.problem, self.state, self.iterations = problem, state, iterations
        _ = problem.damping, problem.linear_rows  # once, for all the weighted problems
        self._solver, self._moved, self._factorized = Hachtel(problem), np.inf, problem.sigmas

    def residuals(self) -> Floats:
        if (
            not self._latest
            or self._latest[0] is not self.state
            or self._latest[1] is not self.problem
        ):
            found = self.problem.model.residuals(self.problem.values, self.state)
            self._latest = self.state, self.problem, found
        return self._latest[2]

    def weights(self, scales: Floats) -> Floats:
        """Zero where there is no reading."""
        spans = np.nan_to_num(np.abs(self.residuals()) / (KERNEL_SIGMAS * scales), nan=np.inf)
        weights: Floats = np.exp(-(np.minimum(spans, 30) ** 2) / 2)
        return weights

    def correntropy(self) -> float:
        """A parameter that is far from its prior counts against a peak, as a reading does."""
        spans = self.problem.priors.spans(self.state) / KERNEL_SIGMAS
        return float(self.weights(self.problem.sigmas).sum() + np.exp(-(spans**2) / 2).sum())

    def step(self, sigmas: Floats, weights: Floats) -> float:
        """One weighted Gauss-Newton step. Returns its size."""
        weighted, solver = self._weighted(sigmas, weights), self._solver
        solver.problem, factorized = weighted, self._factorized
        given = (
            self.state,
            weighted.residuals(self.state, self.residuals()),
            weighted.model.derivatives(self.state),
        )
        spreads = np.where(weighted.is_used, weighted.sigmas, -1.0)
        if (
            self._moved < _KEPT_WITHIN_PU
            and (np.abs(spreads / factorized - 1) < _KEPT_SIGMAS).all()
        ):
            step = as_state(solver.kept_step(*given))
            self._moved += solver.size
        else:
            step, self._factorized = as_state(solver.fresh_step(*given)), spreads
            self._moved = solver.size
        if not np.isfinite(step).all():
            raise SingularError
        self.state, self.iterations = self.state + step, self.iterations + 1
        return float(np.abs(step[: len(self.problem.model.network.nodes)]).max())

    def settle(self, limit: int = _MAX_ITERATIONS) -> bool:
        size = np.inf
        for _ in range(limit):
            previous, size = size, self.step(self.problem.sigmas, self.weights(self.problem.sigmas))
            if has_settled(size, previous, _TOLERANCE_PU, _ROUNDING_PU):
                return True
        return False

    def settle_in_bands(self) -> bool:
        """The search takes bands as weighted readings. Here they bind, and none is rejected."""
        problem, weights = self.problem, np.zeros(len(self.problem.values))
        for _ in range(_MAX_BANDED_ROUNDS):
            before, weights = weights, np.where(problem.is_pseudo, 1, self.weights(problem.sigmas))
            if np.abs(weights - before).max() < _SETTLED_WEIGHTS:
                return True
            found = bounded_wls(self._weighted(problem.sigmas, weights), self.state)
            if not found.converged:
                break
            self.state, self.iterations = found.state, self.iterations + found.iterations
        return False

    def _weighted(self, sigmas: Floats, weights: Floats) -> Problem:
        values = np.where(weights < _NO_WEIGHT, np.nan, self.problem.values)
        return self.problem.reading(values, sigmas / np.sqrt(np.maximum(weights, _NO_WEIGHT)))


def _from_vague_meters(problem: Problem, doubted: Bools | None = None) -> _Climber:
    """Begin with every meter as vague as a pseudo-reading, and sharpen them by degrees.

    An accurate meter among vague readings would drag any fit onto its own error, and look right.
    Here a wrong one falls outside the kernel before it has the weight to do so. `doubted` readings
    join only at the end.
    """
    guided = problem.with_displaced()
    climber = _Climber(guided if doubted is None else guided.without(doubted), problem.start)
    for sigmas in _sharpening(problem):
        climber.step(sigmas, np.where(problem.is_pseudo, 1, climber.weights(sigmas)))
    climber.problem = problem
    climber.settle(2)
    return climber


def _sharpening(problem: Problem) -> Iterator[Floats]:
    model = problem.model
    sizes = np.fmax(np.abs(problem.values), np.abs(model.values(problem.start)))
    vaguest = np.select(
        [np.isin(model.kinds, VOLTAGE_KINDS), np.isin(model.kinds, ANGLE_KINDS)],
        [_VAGUEST_VOLTAGE, _VAGUEST_ANGLE_RAD],
        np.hypot(sizes, sizes[model.partner]),
    )
    vaguest = np.where(problem.is_pseudo, problem.sigmas, np.fmax(vaguest, problem.sigmas))
    for widening in _WIDENINGS:
        yield np.minimum(widening * problem.sigmas, vaguest)


def _from_least_squares(problem: Problem) -> _Climber:
    """Begin at the WLS estimate. This finds a bad pseudo-reading, which the other path trusts."""
    fit = wls(problem, limit=6)
    climber = _Climber(problem, fit.state, fit.iterations)
    largest = np.nanmax(np.abs(climber.residuals()) / problem.sigmas) / KERNEL_SIGMAS
    for widening in _WIDENINGS[largest > _WIDENINGS]:
        climber.step(problem.sigmas, climber.weights(widening * problem.sigmas))
    climber.settle(2)
    return climber


def _conclude(climber: _Climber, iterations: int) -> Estimate:
    problem = climber.problem
    rejected = np.abs(climber.residuals()) > threshold(len(problem.used)) * problem.sigmas
    is_band = problem.is_pseudo & problem.is_banded
    rejected &= ~is_band
    kept, counted = problem.without(rejected), problem.without(rejected | is_band)
    objective = counted.objective(counted.residuals(climber.state))
    return Estimate(kept, climber.state, True, iterations, objective)
