"""Snapshots with the same channels and topology, solved in batches and kept as arrays.

Those that fit plainly are done. Any that a review could change are left to go one by one.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse, alike
from cosim.estimation.answer import Answer, Setting, tested
from cosim.estimation.estimates import Estimates
from cosim.estimation.flow_rows import parts_of
from cosim.estimation.inference import Inference, PlainStart
from cosim.estimation.linear import NO_OUTPUTS, Outputs, SingularError
from cosim.estimation.posing import NO_WEIGHT_SIGMA, Series
from cosim.estimation.problem import Problem
from cosim.estimation.review import is_misfit, is_strained, least_explained
from cosim.estimation.switches import UNEXPLAINED_BELOW, may_be_dead
from cosim.estimation.uncertainty import multiplier_stds, uncertainty_of, voltage_parts
from cosim.estimation.wls import as_state
from cosim.metering.model import MeasurementModel
from cosim.network.linear_flow import state_near
from cosim.triplets import Triplets

if TYPE_CHECKING:
    from cosim.estimation.batched import Batch, Solutions

FEWEST_BATCHED = 8
_MOST_NODES = 30_000
"""A batch has sixteen factorisations, which would take gigabytes for a larger feeder."""
_WORTH_CENTRING = 32
_ROUGH_MARGIN = 0.95


def solve_alike(inference: Inference, series: Series, found: Estimates) -> Bools:
    """Adds what it can to `found`, and says which."""
    is_done = np.zeros(len(series.snapshots), dtype=bool)
    if len(is_done) >= FEWEST_BATCHED and found.voltages.shape[1] <= _MOST_NODES:
        silent = inference.silence(series.values, series.sigmas)
        for rows in _groups(inference, series, silent):
            if start := inference.plain_start(series.posed(int(rows[0]))):
                with suppress(SingularError):
                    is_done[_Group(inference, series, start, rows, found).solve(silent)] = True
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


class _AtSettings(NamedTuple):
    settings: list[Setting]
    model: MeasurementModel
    start: Complexes
    flows: Sparse | None
    outputs: Outputs


class _Posed(NamedTuple):
    """With a row for each snapshot, or one for all."""

    batch: "Batch"
    networks: list[_AtSettings]
    values: Floats
    listed_sigmas: Floats
    """Of every channel."""
    row_sigmas: Floats
    """Of the readings in use and the priors."""


class _Group:
    def __init__(
        self, inference: Inference, series: Series, start: PlainStart, rows: Ints, found: Estimates
    ) -> None:
        from cosim.estimation.batched import BATCH_SIZE, BatchedWls  # it loads numba

        self._inference, self._series, self._found, self._size = (
            inference,
            series,
            found,
            BATCH_SIZE,
        )
        self._plain, self._problem, self._lines = start
        self._has_prior = bool(start.problem.is_pseudo[start.problem.used].any())
        settings = np.nan_to_num(series.snapshots.settings[rows])
        together = [rows[group] for group in alike(settings)]
        self._rows, self._first_alike = np.concatenate(together), np.zeros(len(found.voltages), int)
        self._first_alike[self._rows] = np.repeat(
            [each[0] for each in together], [*map(len, together)]
        )
        self._has_networks = len(together) > 1
        if len(rows) >= _WORTH_CENTRING:
            self._problem = self._centred(rows[:: len(rows) // _WORTH_CENTRING])
        self._limits = least_explained(self._problem)
        self._at = lru_cache(2 * BATCH_SIZE)(self._at_settings)
        self._outputs = self._at(int(rows[0])).outputs
        self._solver = BatchedWls(self._problem, self._posed(rows[:1]).batch)

    def solve(self, silent: Bools) -> Ints:
        """Returns the rows that are done."""
        exactly = self._found.stds is not None
        solved = [self._solve(rows, silent[rows], exactly) for rows in self._batches(self._rows)]
        undecided = np.concatenate([rows for _, rows in solved])
        solved += [self._solve(rows, silent[rows], True) for rows in self._batches(undecided)]
        self._at.cache_clear()
        return np.concatenate([rows for rows, _ in solved])

    def _batches(self, rows: Ints) -> Iterator[Ints]:
        return (rows[first : first + self._size] for first in range(0, len(rows), self._size))

    def _solve(self, rows: Ints, silent: Bools, with_spreads: bool) -> tuple[Ints, Ints]:
        """The rows that are done, and those that it takes their spreads to judge."""
        problem, found, posed = self._problem, self._found, self._posed(rows)
        solved, priors = self._solver.solve(posed.batch), problem.priors
        with np.errstate(all="ignore"):  # some may have gone astray
            residuals = problem.unweighted(solved.multipliers, posed.row_sigmas)
            objectives = np.einsum("sr,sr->s", residuals, solved.multipliers)
            spans = residuals[:, len(problem.used) :] / np.where(
                priors.sigmas, priors.sigmas, np.inf
            )
            is_odd = is_misfit(objectives, problem.redundancy) | is_strained(priors, spans)
            is_done = solved.converged & ~(is_odd & bool(self._inference.adjustables))
            if self._lines:
                is_done &= ~is_misfit(objectives, problem.redundancy, UNEXPLAINED_BELOW)
            network = problem.model.network
            status = Answer(None, None).status(None) | {
                "converged": True,
                "iterations": solved.iterations,
                "objective": objectives,
                "source_released": self._inference.is_source_off(network, solved.states),
            }
            found.voltages[rows] = solved.states[:, : len(network.nodes)]
            for row in rows.tolist():
                found.settings[row] = self._at(int(self._first_alike[row])).settings
            is_judged = ~(is_odd | silent.any(axis=1))
            if with_spreads:
                stds, freedom, is_sound = self._add_spreads(rows, posed, solved, residuals)
                is_done &= is_sound
                status |= {} if found.stds is None else tested(objectives, freedom)
            elif not (self._solver.is_varied or is_judged.all()):
                stds = self._rough_stds
            if (with_spreads or not self._solver.is_varied) and not is_judged.all():
                is_done &= ~self._stand_out(solved.multipliers / stds, is_odd, silent)
                is_judged[:] = True
        found.add_status(rows, status)
        return rows[is_done & is_judged], rows[is_done & ~is_judged]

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

    def _add_spreads(
        self, rows: Ints, posed: _Posed, solved: "Solutions", residuals: Floats
    ) -> tuple[Floats, Ints, Bools]:
        """Returns the multipliers' deviations, the degrees of freedom, and which can be trusted."""
        found, problem, weights = self._found, self._problem, None
        if found.details and self._has_networks:
            weights = np.array([each.outputs.weights for each in posed.networks])
        spreads, is_sound = self._solver.spreads(self._outputs, weights, len(rows))
        stds = multiplier_stds(spreads.multiplier_variances, posed.row_sigmas)
        if found.stds is None:
            return stds, spreads.freedom, is_sound
        flows, states = None, solved.states
        if details := found.details:
            parts = zip(posed.networks, np.split(states, len(posed.networks)), strict=True)
            each = [details.flow_rows.of(network.flows, some) for network, some in parts]
            flows = np.vstack([voltages for voltages, _ in each]), np.vstack([i for _, i in each])
        spread = uncertainty_of(spreads, states[:, : found.voltages.shape[1]], stds, flows)
        found.stds[0, rows], found.stds[1, rows] = spread.v_std_pu, spread.angle_std_rad
        if details and flows:
            details.add_flows(rows, *flows, spread)
            count, is_listed = len(problem.used), self._plain.is_used
            details.values[rows] = np.where(is_listed, posed.values, np.nan)
            details.sigmas[rows] = posed.listed_sigmas
            of_rows = np.stack([residuals[:, :count], (solved.multipliers / stds)[:, :count]])
            of_channels = of_rows.take(problem.is_used.cumsum() - 1, axis=2)
            details.residuals[rows], details.normalized[rows] = of_channels
            if (loadings := problem.model.loadings) is not None:
                values = (
                    loadings.data[None] if posed.batch.loadings is None else posed.batch.loadings
                )
                for number, row in enumerate(rows):
                    own = Triplets(*loadings[:2], values[number % len(values)], loadings.shape)
                    details.show_loads(row, own, states[number])
        return stds, spreads.freedom, is_sound

    def _posed(self, rows: Ints) -> _Posed:
        from cosim.estimation.batched import Batch

        problem, series, plain, real = (
            self._problem,
            self._series,
            self._plain,
            self._series.values.shape[1],
        )
        values, of_loads, listed = (
            a[None, real:] for a in (problem.values, problem.sigmas, plain.sigmas)
        )
        loadings, used, varies = None, problem.used, self._has_prior and series.has_changing_prior
        if varies:
            values, listed, spread = series.pseudo_readings(rows)
            of_loads = spread.port_sigmas if spread else listed
            loadings = spread.loadings.data if spread else None
        values = _joined(series.values[rows], values)
        own = series.sigmas[rows] if len(series.sigmas) > 1 else series.sigmas
        listed, sigmas = _joined(own, listed), _joined(own, of_loads).take(used, axis=1)
        batch = Batch(
            values.take(used, axis=1),
            sigmas if varies or len(series.sigmas) > 1 else None,
            loadings,
        )
        networks = [
            self._at(int(each))
            for each in self._first_alike[rows if self._has_networks else rows[:1]]
        ]
        if self._has_networks:
            batch = batch._replace(
                starts=np.array([each.start for each in networks]),
                kirchhoff=np.array([each.model.kirchhoff.data for each in networks]),
                phasors=np.array([each.model.phasors.matrix.data for each in networks]),
            )
        return _Posed(batch, networks, values, listed, _joined(sigmas, problem.priors.sigmas[None]))

    def _at_settings(self, row: int) -> _AtSettings:
        network, settings = self._inference.as_reported(self._series.snapshots, row, self._lines)
        model, start, details = self._problem.model, self._problem.start, self._found.details
        if self._has_networks:
            model, start = model.on(network), start.copy()
            start[: network.state_size] = state_near(network, start)
        if not details:
            outputs = NO_OUTPUTS if self._found.stds is None else voltage_parts(model)
            return _AtSettings(settings, model, start, None, outputs)
        flows = details.flow_rows.phasors.on(model)
        return _AtSettings(settings, model, start, flows, parts_of(flows))

    def _centred(self, rows: Ints) -> Problem:
        """With its start near the mean of these snapshots, which saves each a step or two."""
        problem, series = self._problem, self._series
        values = problem.values[None, series.values.shape[1] :]
        if self._has_prior and series.has_changing_prior:
            values = series.pseudo_readings(rows)[0]
        changes = (_joined(series.values[rows], values) - problem.values)[:, problem.used]
        is_angle, residuals = problem.model.is_angle[problem.used], problem.residuals(problem.start)
        changes[:, is_angle] = (changes[:, is_angle] + np.pi) % (2 * np.pi) - np.pi
        residuals[: len(problem.used)] += changes.mean(axis=0)
        step = as_state(problem.factorize(problem.start).solve(residuals)[1])
        step[problem.model.network.state_size :] = 0
        return replace(problem, start=problem.start + step)


def _joined(first: Floats, second: Floats) -> Floats:
    """Side by side. Either may have one row for all."""
    joined = np.empty((max(len(first), len(second)), first.shape[1] + second.shape[1]))
    joined[:, : first.shape[1]], joined[:, first.shape[1] :] = first, second
    return joined
