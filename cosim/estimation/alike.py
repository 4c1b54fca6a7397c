"""Snapshots with the same channels and topology, solved in batches and kept as arrays.

Those that fit plainly are done. Any that a review could change are left to go one by one.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints, alike
from cosim.estimation.answer import tested
from cosim.estimation.batch_posing import BatchPoser, PosedBatch
from cosim.estimation.estimates import Details, Estimates
from cosim.estimation.fitting import ANOTHER_REFERENCE_RAD, turn_of
from cosim.estimation.inference import Inference
from cosim.estimation.linear import NO_OUTPUTS, Outputs, SingularError
from cosim.estimation.posing import NO_WEIGHT_SIGMA, Series
from cosim.estimation.review import is_misfit, is_strained, least_explained
from cosim.estimation.switches import UNEXPLAINED_BELOW, may_be_dead
from cosim.estimation.uncertainty import multiplier_stds, uncertainty_of, voltage_parts

if TYPE_CHECKING:
    from cosim.estimation.batched import Solutions

FEWEST_BATCHED = 8
_MOST_NODES, _WIDEST_FRONT = 30_000, 400
"""A batch has sixteen factorisations, which beyond these would take gigabytes."""
_ROUGH_MARGIN = 0.95


def solve_alike(inference: Inference, series: Series, found: Estimates) -> Bools:
    """Adds what it can to `found`, and says which."""
    is_done = np.zeros(len(series.snapshots), dtype=bool)
    if len(is_done) >= FEWEST_BATCHED and found.voltages.shape[1] <= _MOST_NODES:
        silent = inference.silence(series.values, series.sigmas)
        for rows in _groups(inference, series, silent):
            first = series.posed(int(rows[0]))
            turns = np.abs(turn_of(first.problem, series.values[rows])) / ANOTHER_REFERENCE_RAD
            if len(kept := rows[turns < _ROUGH_MARGIN]) < FEWEST_BATCHED:
                continue
            if start := inference.plain_start(
                first if kept[0] == rows[0] else series.posed(int(kept[0]))
            ):
                with suppress(SingularError):
                    poser = BatchPoser(inference, series, start, kept, found.flow_rows)
                    is_done[_Group(inference, poser, found).solve(silent)] = True
    return is_done


def _groups(inference: Inference, series: Series, silent: Bools) -> Iterator[Ints]:
    snapshots = series.snapshots
    is_missing = np.isnan(series.values) | (series.sigmas > NO_WEIGHT_SIGMA)
    is_line = np.array([device.kind == "closed" for device in snapshots.devices], dtype=bool)
    marks = is_missing, np.isnan(snapshots.settings), snapshots.settings[:, is_line] == 0
    has_switches = bool(inference.builder.metered.switches) or is_line.any()
    is_plain = ~(silent if has_switches else silent[:, inference.silence.is_voltage]).any(axis=1)
    rows = np.flatnonzero(is_plain & (np.array(snapshots.refusals) == ""))
    keys = np.hstack([np.packbits(each, axis=1) for each in marks])
    yield from (rows[group] for group in alike(keys[rows]) if len(group) >= FEWEST_BATCHED)


class _Group:
    def __init__(self, inference: Inference, poser: BatchPoser, found: Estimates) -> None:
        from cosim.estimation.batched import BatchedWls  # it loads numba

        self._inference, self._poser, self._found = inference, poser, found
        self._problem, self._solver = poser.problem, BatchedWls(poser.problem, poser.has_networks)
        self._limits = least_explained(poser.problem)
        self._outputs: Outputs | None = None

    def solve(self, silent: Bools) -> Ints:
        """Returns the rows that are done."""
        if np.diff(self._solver.shared.fronts.member_starts).max() > _WIDEST_FRONT:
            return self._poser.rows[:0]
        with_spreads = self._found.stds is not None
        solved = [
            self._solve(rows, silent[rows], with_spreads)
            for rows in self._batches(self._poser.rows)
        ]
        undecided = np.concatenate([rows for _, rows in solved])
        solved += [self._solve(rows, silent[rows], True) for rows in self._batches(undecided)]
        return np.concatenate([rows for rows, _ in solved])

    def _batches(self, rows: Ints) -> Iterator[Ints]:
        size = self._solver.size
        return (rows[first : first + size] for first in range(0, len(rows), size))

    @np.errstate(all="ignore")  # some may have gone astray
    def _solve(self, rows: Ints, silent: Bools, with_spreads: bool) -> tuple[Ints, Ints]:
        """The rows that are done, and those that it takes their spreads to judge."""
        problem, posed = self._problem, self._poser(rows)
        solved, priors = self._solver.solve(posed.batch), problem.priors
        residuals = problem.unweighted(solved.multipliers, posed.row_sigmas)
        objectives = np.einsum("sr,sr->s", residuals, solved.multipliers)
        self._add_states(rows, posed, solved, objectives)
        spans = residuals[:, len(problem.used) :] / np.where(priors.sigmas, priors.sigmas, np.inf)
        is_odd = is_misfit(objectives, problem.redundancy) | is_strained(priors, spans)
        is_done = solved.converged & ~(is_odd & bool(self._inference.adjustables))
        if self._poser.lines:
            is_done &= ~is_misfit(objectives, problem.redundancy, UNEXPLAINED_BELOW)
        is_doubted = is_done & (is_odd | silent.any(axis=1))
        if with_spreads:
            stds, is_sound = self._add_spreads(rows, posed, solved, residuals, objectives)
            is_done &= is_sound
        elif is_doubted.any() and posed.batch.shares_a_matrix:
            stds = self._rough_stds
        else:
            return rows[is_done & ~is_doubted], rows[is_doubted]
        if is_doubted.any():
            normalized = solved.multipliers[is_doubted] / (
                stds[is_doubted] if with_spreads else stds
            )
            is_done[is_doubted] &= ~self._stand_out(
                normalized, is_odd[is_doubted], silent[is_doubted]
            )
        return rows[is_done], rows[:0]

    def _stand_out(self, normalized: Floats, is_odd: Bools, silent: Bools) -> Bools:
        """Which have residuals that a review could explain, or that a dead meter would."""
        real = self._problem.used[self._problem.used < silent.shape[1]]
        of_channels = np.zeros(silent.shape)
        of_channels[:, real] = normalized[:, : len(real)]
        is_far = (np.abs(normalized) > self._limits).any(axis=1)
        return is_odd & is_far | may_be_dead(self._inference.silence, silent, of_channels)

    @cached_property
    def _rough_stds(self) -> Floats:
        """Where only the values differ, those of one snapshot will do to pick out the rest."""
        sigmas = self._problem.row_sigmas[: len(self._limits)]
        variances = self._solver.shared.spreads().multiplier_variances[: len(sigmas)]
        return _ROUGH_MARGIN * multiplier_stds(variances, sigmas)

    def _add_states(
        self, rows: Ints, posed: PosedBatch, solved: "Solutions", objectives: Floats
    ) -> None:
        found, network = self._found, self._problem.model.network
        found.voltages[rows] = solved.states[:, : len(network.nodes)]
        for row, each in zip(rows.tolist(), cycle(posed.networks)):
            found.settings[row] = each.settings
        is_off = self._inference.is_source_off(network, solved.states)
        status = {"converged": True, "iterations": solved.iterations, "objective": objectives}
        found.add_status(rows, status | {"source_released": is_off})

    def _add_spreads(
        self,
        rows: Ints,
        posed: PosedBatch,
        solved: "Solutions",
        residuals: Floats,
        objectives: Floats,
    ) -> tuple[Floats, Bools]:
        """Returns the multipliers' deviations, and which can be trusted."""
        found, weights, states = self._found, None, solved.states
        flows = [each.flows for each in posed.networks if each.flows]
        if self._outputs is None:
            of_nodes = NO_OUTPUTS if found.stds is None else voltage_parts(self._problem.model)
            self._outputs = flows[0][1] if flows else of_nodes
        if flows and self._poser.has_networks:
            weights = np.array([outputs.weights for _, outputs in flows])
        spreads, is_sound = self._solver.spreads(self._outputs, weights, len(rows))
        stds = multiplier_stds(
            spreads.multiplier_variances[:, : len(self._limits)], posed.row_sigmas
        )
        if found.stds is None:
            return stds, is_sound
        phasors = None
        if details := found.details:
            parts = zip(flows, np.split(states, len(flows)), strict=True)
            voltages, currents = zip(
                *(details.flow_rows.of(m, x) for (m, _), x in parts), strict=True
            )
            phasors = np.vstack(voltages), np.vstack(currents)
        spread = uncertainty_of(spreads, states[:, : found.voltages.shape[1]], stds, phasors)
        found.stds[0, rows], found.stds[1, rows] = spread.v_std_pu, spread.angle_std_rad
        found.add_status(rows, tested(objectives, spreads.freedom))
        if details and phasors:
            details.add_flows(rows, *phasors, spread)
            self._add_fits(details, rows, posed, states, (residuals, solved.multipliers / stds))
        return stds, is_sound

    def _add_fits(
        self,
        details: Details,
        rows: Ints,
        posed: PosedBatch,
        states: Complexes,
        fits: tuple[Floats, Floats],
    ) -> None:
        """`fits` are the rows' residuals, and the same normalised."""
        details.values[rows] = np.where(self._poser.plain.is_used, posed.values, np.nan)
        details.sigmas[rows], places = posed.listed_sigmas, self._problem.is_used.cumsum() - 1
        details.residuals[rows], details.normalized[rows] = (each.take(places, 1) for each in fits)
        if (loadings := self._problem.model.loadings) is not None:
            changing = posed.batch.loadings
            for number, row in enumerate(rows):
                own = loadings if changing is None else loadings._replace(data=changing[number])
                details.show_loads(row, own, states[number])
