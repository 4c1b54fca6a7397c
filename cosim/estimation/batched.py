"""WLS for many snapshots of one problem, sixteen at a time.

Each step corrects the multipliers too, with each snapshot's true slopes, and so ends at its own
optimum whatever matrix it is solved with. Snapshots that differ only in their values share one
factorisation. Others get their own, by the pivots of that one. This module loads numba: import it
late.
"""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.estimation.batch_system import BatchSystem, as_columns
from cosim.estimation.linear import Outputs, SpreadFinder, Spreads
from cosim.estimation.problem import Batch, Problem
from cosim.estimation.substitution import substitute
from cosim.estimation.vectors import BATCH_SIZE
from cosim.estimation.wls import ROUNDING_PU, TOLERANCE_PU

_MOST_ITERATIONS = 30
_SLOWEST_RATE = 0.3
_ASTRAY_PU = 10.0
_MOST_UNEXPLAINED = 1e-2
"""Before the last step, in sigmas squared. An exact meter can feel what no voltage shows."""


class Solutions(NamedTuple):
    states: Complexes
    converged: Bools
    iterations: Ints
    multipliers: Floats
    """Of the readings and the priors."""


class BatchedWls:
    """A snapshot that does not converge here is marked as such, and should be solved alone."""

    size = BATCH_SIZE

    def __init__(self, problem: Problem, has_networks: bool = False) -> None:
        self._system = BatchSystem(problem, has_networks)
        self.shared = self._system.shared
        self._finder: tuple[Outputs, SpreadFinder] | None = None

    @np.errstate(all="ignore")  # a snapshot that goes astray is marked as such
    def solve(self, batch: Batch, tolerance: float = TOLERANCE_PU) -> Solutions:
        """At most `size` snapshots."""
        system, count = self._system, len(batch.targets)
        system.load(batch)
        factors, is_sound = self.shared.factors, np.ones(BATCH_SIZE, dtype=bool)
        is_stale, iterations = not batch.shares_a_matrix, np.zeros(BATCH_SIZE, dtype=int)
        sizes: Floats = np.ones(BATCH_SIZE)
        rates = sizes
        for iteration in range(1, _MOST_ITERATIONS + 1):
            system.find_residuals(with_slopes=is_stale)
            if is_stale:
                factors, is_sound = system.own.factors, system.factorize()
            unexplained = system.unexplained()
            substitute(factors, system.right)
            before, sizes = sizes, system.advance()
            if iteration == 1:
                is_stale = False
                continue
            rates_before, rates = rates, sizes / before
            # What is left of the error is about the next step. Two rates guard against luck.
            is_settled = sizes * np.fmin(2 * np.fmax(rates, rates_before), 1) < tolerance
            is_settled |= (rates >= 0.5) & (sizes < ROUNDING_PU)
            is_settled &= unexplained < _MOST_UNEXPLAINED
            iterations[is_settled & (iterations == 0)] = iteration
            is_moving = (iterations == 0) & (sizes < _ASTRAY_PU)
            if not is_moving.any():
                break
            is_slow = iteration > 2 and bool((rates[is_moving] > _SLOWEST_RATE).any())
            is_stale = is_slow and not is_stale
        # One that had settled has been taken along since, and must not have strayed.
        converged = (iterations > 0) & is_sound & (sizes < 100 * max(tolerance, ROUNDING_PU))
        states, multipliers = system.solution(count)
        return Solutions(states, converged[:count], iterations[:count], multipliers)

    def spreads(
        self, outputs: Outputs, weights: Floats | None, count: int
    ) -> tuple[Spreads, Bools]:
        """At the latest solutions, with a row for each; and which of them can be trusted.

        `weights` are those of the outputs, with a row for each snapshot, if they differ.
        """
        system = self._system
        system.find_residuals(with_slopes=True)
        is_sound, factors = system.factorize(), system.own.factors
        if self._finder is None or self._finder[0] is not outputs:
            self._finder = outputs, SpreadFinder(self.shared, outputs, factors)
        weights = outputs.weights[:, None] if weights is None else as_columns(weights)
        covariances, variances, freedom = self._finder[1](factors, weights, system.values.errors)
        return Spreads(covariances[:count], variances[:count], freedom[:count]), is_sound[:count]
