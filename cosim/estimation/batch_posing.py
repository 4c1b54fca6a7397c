"""Pose snapshots a batch at a time, by how each differs from the first one's problem."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints, Sparse, alike
from cosim.estimation.answer import Setting
from cosim.estimation.flow_rows import FlowRows, parts_of
from cosim.estimation.inference import Inference, PlainStart
from cosim.estimation.linear import Outputs
from cosim.estimation.posing import Series
from cosim.estimation.problem import Batch, Problem
from cosim.estimation.wls import as_state
from cosim.metering.model import MeasurementModel
from cosim.network.linear_flow import state_near

_WORTH_CENTRING = 32


class AtSettings(NamedTuple):
    """What the snapshots share that report the same taps and banks."""

    settings: list[Setting]
    model: MeasurementModel
    start: Complexes
    flows: tuple[Sparse, Outputs] | None
    """Their phasors, and the parts of those."""


class PosedBatch(NamedTuple):
    """With a row for each snapshot, or one for all."""

    batch: Batch
    networks: list[AtSettings]
    values: Floats
    listed_sigmas: Floats
    """Of every channel."""
    row_sigmas: Floats
    """Of the readings in use and the priors."""


class BatchPoser:
    def __init__(
        self,
        inference: Inference,
        series: Series,
        start: PlainStart,
        rows: Ints,
        flow_rows: FlowRows | None,
    ) -> None:
        self._inference, self._series, self._flow_rows = inference, series, flow_rows
        self.plain, self.problem, self.lines = start
        has_prior = bool(start.problem.is_pseudo[start.problem.used].any())
        self._has_changing_prior = has_prior and series.has_changing_prior
        together = [rows[group] for group in alike(np.nan_to_num(series.snapshots.settings[rows]))]
        self.rows, self.has_networks = np.concatenate(together), len(together) > 1
        """Those with the same settings follow each other."""
        self._first_alike = np.zeros(len(series.snapshots), int)
        self._first_alike[self.rows] = np.repeat([g[0] for g in together], [*map(len, together)])
        self._latest: dict[int, AtSettings] = {}
        if len(rows) >= _WORTH_CENTRING:
            self.problem = self._centred(rows[:: len(rows) // _WORTH_CENTRING])

    def __call__(self, rows: Ints) -> PosedBatch:
        series, problem = self._series, self.problem
        pseudo, listed, of_loads, loadings = self._pseudo_readings(rows)
        has_sigmas = len(series.sigmas) > 1
        values = _joined(series.values[rows], pseudo)
        of_meters = series.sigmas[rows if has_sigmas else [0]]
        sigmas = _joined(of_meters, of_loads).take(problem.used, axis=1)
        changed = sigmas if has_sigmas or self._has_changing_prior else None
        batch = Batch(values.take(problem.used, axis=1), changed, loadings)
        networks = self._networks(rows)
        if self.has_networks:
            batch = batch._replace(
                starts=np.array([each.start for each in networks]),
                kirchhoff=np.array([each.model.kirchhoff.data for each in networks]),
                phasors=np.array([each.model.phasors.matrix.data for each in networks]),
            )
        row_sigmas = _joined(sigmas, problem.priors.sigmas[None])
        return PosedBatch(batch, networks, values, _joined(of_meters, listed), row_sigmas)

    def _pseudo_readings(self, rows: Ints) -> tuple[Floats, Floats, Floats, Floats | None]:
        """With their sigmas as listed and as used, and their loadings if those change."""
        if self._has_changing_prior:
            values, listed, spread = self._series.pseudo_readings(rows)
            if spread:
                return values, listed, spread.port_sigmas, spread.loadings.data
            return values, listed, listed, None
        problem, pseudo = self.problem, np.s_[None, self._series.values.shape[1] :]
        return problem.values[pseudo], self.plain.sigmas[pseudo], problem.sigmas[pseudo], None

    def _networks(self, rows: Ints) -> list[AtSettings]:
        firsts = self._first_alike[rows if self.has_networks else rows[:1]].tolist()
        self._latest = {row: self._latest.get(row) or self._at(row) for row in set(firsts)}
        return [self._latest[row] for row in firsts]

    def _at(self, row: int) -> AtSettings:
        network, settings = self._inference.as_reported(self._series.snapshots, row, self.lines)
        model, start = self.problem.model, self.problem.start
        if self.has_networks:
            model, start = model.on(network), start.copy()
            start[: network.state_size] = state_near(network, start)
        if not self._flow_rows:
            return AtSettings(settings, model, start, None)
        phasors = self._flow_rows.phasors.on(model)
        return AtSettings(settings, model, start, (phasors, parts_of(phasors)))

    def _centred(self, rows: Ints) -> Problem:
        """With its start amid these snapshots, which saves each a step or two."""
        problem = self.problem
        values = _joined(self._series.values[rows], self._pseudo_readings(rows)[0])
        changes = (values - problem.values)[:, problem.used]
        is_angle, residuals = problem.model.is_angle[problem.used], problem.residuals(problem.start)
        changes[:, is_angle] = (changes[:, is_angle] + np.pi) % (2 * np.pi) - np.pi
        changes.sort(axis=0)  # a wild reading must not spoil the start for all
        residuals[: len(problem.used)] += changes[2:-2].mean(axis=0)
        step = as_state(problem.factorize(problem.start).solve(residuals)[1])
        step[problem.model.network.state_size :] = 0
        return replace(problem, start=problem.start + step)


def _joined(first: Floats, second: Floats) -> Floats:
    """Side by side. Either may have one row for all."""
    joined = np.empty((max(len(first), len(second)), first.shape[1] + second.shape[1]))
    joined[:, : first.shape[1]], joined[:, first.shape[1] :] = first, second
    return joined
