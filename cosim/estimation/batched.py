"""WLS for many snapshots of one plan on one network, with a single factorisation.

The matrix is frozen, but each right-hand side holds the snapshot's own sigmas and slopes. So the
iteration ends at that snapshot's true optimum. This module loads numba: import it late.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.estimation import sweeps
from cosim.estimation.bordered import SingularError
from cosim.estimation.iteration import anderson_mix
from cosim.estimation.linear import VARIANCE_UNIT, Factorization
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.vectors import BATCH_SIZE
from cosim.estimation.wls import TOLERANCE_PU, as_state

_MOST_SWEEPS = 60
_PLAIN_SWEEPS = 8
_MEMORY = 6
_WORTH_CENTRING = 256


class Solutions(NamedTuple):
    states: Complexes
    converged: Bools
    sweeps: Ints


def batched_estimates(problems: Sequence[Problem]) -> list[Estimate | None]:
    """For problems that differ in their values and sigmas alone. None where it did not converge."""
    values, sigmas = np.array([p.values for p in problems]), np.array([p.sigmas for p in problems])
    try:
        found = BatchedWls(problems[0], values, sigmas).solve(values, sigmas)
    except SingularError:
        return [None] * len(problems)
    return [
        Estimate(problem, state, True, int(count), problem.objective(problem.residuals(state)))
        if converged
        else None
        for problem, state, converged, count in zip(problems, *found, strict=True)
    ]


class BatchedWls:
    """Each row of values is a snapshot that lacks the same readings as the problem.

    One that the frozen matrix does not bring to its optimum is marked as not converged, and is
    best solved by itself.
    """

    def __init__(self, problem: Problem, values: Floats, sigmas: Floats | None = None) -> None:
        """The matrix is frozen for these snapshots, and serves others like them."""
        if sigmas is not None:
            sigmas = _alike_in_size(problem, sigmas)
            # Halfway between the extremes of the variance, every snapshot's iteration contracts.
            frozen = problem.sigmas.copy()
            frozen[problem.used] = np.hypot(sigmas.min(axis=0), sigmas.max(axis=0)) / np.sqrt(2)
            problem = replace(problem, sigmas=frozen)
        self._problem = _centred(problem, values) if len(values) >= _WORTH_CENTRING else problem
        self._system = _system(self._problem, self._problem.factorize(self._problem.start))

    def solve(
        self,
        values: Floats,
        sigmas: Floats | None = None,
        tolerance: float = TOLERANCE_PU,
        prior_errors: Floats | None = None,
    ) -> Solutions:
        """Without `sigmas`, all have the problem's. `prior_errors` move each one's priors."""
        problem, system, count = self._problem, self._system, len(values)
        sigmas = None if sigmas is None else _alike_in_size(problem, sigmas)
        found = Solutions(
            np.empty((count, len(problem.start)), complex),
            np.empty(count, bool),
            np.empty(count, int),
        )
        room = _aligned(2, len(system.unknown))
        for first in range(0, count, BATCH_SIZE):
            taken = slice(first, first + BATCH_SIZE)
            readings = _readings(problem, values[taken], None if sigmas is None else sigmas[taken])
            if prior_errors is not None:
                readings[0, len(problem.used) :, : count - first] += prior_errors[taken].T
            unknowns, converged, counts = _iterate(system, readings, room, tolerance)
            sweeps.read_states(system, unknowns, problem.start, found.states[taken])
            found.converged[taken], found.sweeps[taken] = (
                converged[: count - first],
                counts[: count - first],
            )
        return found


def _centred(problem: Problem, values: Floats) -> Problem:
    """With its start near the mean snapshot, which saves every snapshot a sweep or two."""
    residuals, count = problem.residuals(problem.start), len(problem.used)
    some = values[:: len(values) // 64]
    residuals[:count] = problem.model.residuals(some, problem.start).mean(axis=0)[problem.used]
    step = problem.factorize(problem.start).solve(residuals)[1]
    return replace(problem, start=problem.start + as_state(step))


def _aligned(*shape: int) -> Floats:
    """Zeros in batches, with no vector astride two of the processor's cache lines."""
    size = int(np.prod(shape)) * BATCH_SIZE
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size].reshape(*shape, BATCH_SIZE)


def _alike_in_size(problem: Problem, sigmas: Floats) -> Floats:
    """Of the readings in use. Scaling all of a snapshot's sigmas leaves its optimum where it is."""
    sigmas = sigmas[:, problem.used]
    if problem.priors.sigmas.any():
        return sigmas
    sizes = np.log(sigmas).mean(axis=1, keepdims=True)
    scaled: Floats = sigmas * np.exp(sizes.mean() - sizes)
    return scaled


def _readings(problem: Problem, values: Floats, sigmas: Floats | None) -> Floats:
    count = len(problem.used)
    given = _aligned(1 if sigmas is None else 3 if problem.rho else 2, _given_rows(problem))
    readings, given[0, count:] = given[:, :count], problem.priors.offsets(problem.start)[:, None]
    scenarios = np.arange(BATCH_SIZE) % len(values)  # spare ones repeat the first
    readings[0] = problem.model.residuals(values, problem.start).T[problem.used].take(scenarios, 1)
    if sigmas is not None:
        frozen, sigmas = problem.row_sigmas[:count], sigmas[scenarios]
        partner, rho = problem.pairs[0][:count], problem.pairs[1][:count]
        readings[1] = (sigmas**2 - frozen**2).T / VARIANCE_UNIT
        readings[2:] = (
            rho * (sigmas * sigmas[:, partner] - frozen * frozen[partner])
        ).T / VARIANCE_UNIT
    return given


def _given_rows(problem: Problem) -> int:
    """Those that may differ between snapshots: the readings, and then the priors."""
    return len(problem.used) + len(problem.priors.targets)


@np.errstate(invalid="ignore", over="ignore")  # a scenario that goes astray is marked as such
def _iterate(
    system: sweeps.System, readings: Floats, room: Floats, tolerance: float
) -> tuple[Floats, Bools, Ints]:
    old, new = room
    old[:] = 0
    work, moves, counts = (
        np.empty((2, BATCH_SIZE)),
        np.zeros(BATCH_SIZE),
        np.zeros(BATCH_SIZE, dtype=int),
    )
    past: list[tuple[Floats, Floats]] = []
    rate = np.zeros(BATCH_SIZE)
    for sweep in range(1, _MOST_SWEEPS + 1):
        before = moves.copy()
        sweeps.sweep(system, readings, old, new, work, sweep == 1)
        sweeps.largest_moves(system, old, new, moves)
        # What is left of the error is about the next move. Two rates guard against a lucky one.
        rate_before, rate = rate, np.fmin(moves / np.fmax(before, 1e-300), 1)
        is_moving = ~(moves * np.fmin(2 * np.fmax(rate, rate_before), 1) < tolerance) | (sweep == 1)
        counts[is_moving] = sweep + 1
        if not (is_moving & (moves < 10)).any() or sweep == _MOST_SWEEPS:
            break
        if sweep >= _PLAIN_SWEEPS:
            past = [
                *past[-_MEMORY:],
                (new.copy(), (new - old)[system.unknown[len(system.scale) :]]),
            ]
            for scenario in np.flatnonzero(is_moving & (moves < 10)):
                parts = ([each[:, scenario] for each in part] for part in zip(*past, strict=True))
                new[:, scenario] = anderson_mix(*map(np.array, parts))
        old, new = new, old
    return new, ~is_moving, counts


def _system(problem: Problem, factorization: Factorization) -> sweeps.System:
    model, terms, count = problem.model, problem.model.terms, len(problem.used)
    row_of = np.full(len(model.channels), -1)
    row_of[problem.used] = np.arange(count)
    kinds = np.select(
        [terms.is_power, terms.is_magnitude, terms.is_angle],
        [sweeps.POWER, sweeps.MAGNITUDE, sweeps.ANGLE],
        -1,
    )
    curved = np.flatnonzero((kinds >= 0) & (row_of[terms.channel] >= 0))
    substitutions, equation, unknown = factorization.substitutions()
    curved = curved[np.argsort(equation[row_of[terms.channel[curved]]], kind="stable")]
    of_states = unknown[factorization.row_count :].reshape(2, -1)
    return sweeps.System(
        substitutions,
        equation,
        unknown,
        scale=factorization.scale,
        damping=problem.damping * VARIANCE_UNIT,
        constants=(problem.residuals(problem.start) * factorization.scale)[_given_rows(problem) :],
        partner=problem.pairs[0][: _given_rows(problem)],
        row_at=np.argsort(equation),
        voltages=np.sort(of_states[:, : len(model.network.nodes)].ravel()),
        rows=row_of[terms.channel[curved]],
        kinds=kinds[curved],
        parts=terms.part[curved],
        at_start=(model.u @ problem.start)[curved],
        u=_phasors(model.u, curved),
        w=_phasors(model.w, curved),
    )


def _phasors(matrix: Sparse, terms: Ints) -> sweeps.Phasors:
    rows = matrix.tocsr()[terms]
    return sweeps.Phasors(
        rows.indptr.astype(int), rows.indices.astype(int), rows.data.astype(complex)
    )
