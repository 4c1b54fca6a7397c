"""How far loads and generators stray from their pseudo-readings, together and alone.

Each pseudo-reading's error is a sum of independent standard variables times loadings, and a small
error of its own. A variable is common to many elements, or is the remainder of one.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.estimation.linear import UNRANKED, Factorization
from cosim.estimation.priors import About
from cosim.estimation.problem import Problem
from cosim.metering.network import MeteredNetwork
from cosim.metering.pseudo import PseudoReadings
from cosim.network.model import Injector, across
from cosim.network.topology import SupplyTree
from cosim.sampling.expectation import Expectation, Expected
from cosim.triplets import Triplets

# Sigmas, as shares of the pseudo-readings: for elements on ratings, and for those on a series.
_LEVEL = (0.5, 0.02)
_ZONE_LEVEL = 0.12
_POWER_FACTOR = (0.08, 0.005)
_BETWEEN_PHASES = (0.06, 0.01)
_ZONES, _FEWEST_PORTS_A_ZONE = 12, 12
_UNSEEN_SEASON, _UNSEEN_DAYS = 0.3, 60.0
_OF_CONTROL_RANGE = 0.5
_OF_A_PORT = 0.3
"""The share of `pseudo_error` by which one phase of an element, or its P or Q, strays alone."""
_P_WITH_Q = 0.6


class LoadSpread(NamedTuple):
    loadings: Triplets
    """Pseudo-readings by variables."""
    about: Ints
    is_reactive: Bools
    """For each variable: whether it moves Q alone."""
    port_sigmas: Floats
    tells: Bools
    """For each pseudo-reading: whether it is kept beside a meter, for what it says of others."""

    def beside_meters(self, problem: Problem) -> Problem:
        """With the pseudo-readings back that tell of others, if there are others to tell of."""
        is_displaced = np.isnan(problem.values[problem.is_pseudo])
        if problem.displaced is None or is_displaced.all():
            return problem
        is_back = problem.is_pseudo.copy()
        is_back[problem.is_pseudo] = is_displaced & self.tells
        return replace(
            problem,
            values=np.where(is_back, problem.displaced, problem.values),
            displaced=np.where(is_back, np.nan, problem.displaced),
        )

    def covariance(self, kept: Ints) -> Sparse:
        """Of some of the pseudo-readings. It is dense."""
        loadings = self.loadings.tocsr()[kept]
        return loadings @ loadings.T + sparse.diags_array(self.port_sigmas[kept] ** 2)

    def objective(self, kept: Ints, residuals: Floats) -> float:
        """Of those pseudo-readings' residuals, without their covariance being formed."""
        loadings, sigmas = self.loadings.tocsr()[kept], self.port_sigmas[kept]
        own, count = Triplets.diagonal(sigmas**2), loadings.shape[1]
        ranks = np.append(np.arange(len(kept)), np.full(count, UNRANKED))
        factorization = Factorization(Triplets.of(loadings), own, np.ones(count), ranks)
        return float(residuals @ factorization.solve(residuals)[0])


class LoadPrior:
    def __init__(
        self,
        pseudo: PseudoReadings,
        metered: MeteredNetwork,
        error_pct: float,
        expectation: Expectation | None,
    ) -> None:
        network, solved, control_ranges = metered.network, metered.solved, metered.control_ranges
        self._pseudo, self._error_pct, self._expectation = pseudo, error_pct, expectation
        injectors, self._element = network.injectors, pseudo.injectors
        place = {name: n for n, name in enumerate(expectation.elements if expectation else ())}
        link = np.array([place.get(each.name, -1) for each in injectors])[self._element]
        self._on_series: Bools = link >= 0
        self._link = link[self._on_series]
        kinds = np.array([_kind(each) for each in injectors])[self._element]
        self._is_load = kinds == "load"
        self._group = np.unique(
            np.char.add(kinds, self._on_series.astype(str)), return_inverse=True
        )[1]
        ranges = np.array([control_ranges.get(each.name, 0j) for each in injectors])
        self._ranges = pseudo.over_ports(_OF_CONTROL_RANGE * ranges).view(complex)
        self._has_own = ~self._on_series | (self._ranges != 0)
        self._is_alone = np.zeros(len(link), dtype=bool)
        if expectation:
            # A series that drives several elements is a class profile, from which each strays.
            is_shared = np.bincount(expectation.series)[expectation.series] > 1
            is_shared |= expectation.is_short
            self._is_alone[self._on_series] = ~is_shared[self._link]
            self._has_own |= ~self._is_alone
        # The angle tells a port's phase on the primary, however its own nodes are numbered.
        volts = (
            across(network.ports[pseudo.ports], len(network.nodes)) @ solved[: len(network.nodes)]
        )
        self._phase = np.exp(2j * np.angle(volts))
        self._is_zoned = self._is_load & ~self._on_series
        nodes = network.ports[pseudo.ports[self._is_zoned], 0]
        self._zones = nodes[:0]
        if len(nodes) >= 2 * _FEWEST_PORTS_A_ZONE:
            self._zones = SupplyTree(network).zones(
                nodes, max(len(nodes) // _ZONES, _FEWEST_PORTS_A_ZONE)
            )
        self._layouts: dict[bool, _Layout] = {}

    def at(self, time: pd.Timestamp | pd.DatetimeIndex | None) -> tuple[Floats, Floats, LoadSpread]:
        """The pseudo-readings, the sigmas that they are listed with, and how they stray.

        For several times, each array of numbers has a row for each.
        """
        return (
            self._at(self._expectation.at(time))
            if self._expectation and time is not None
            else self._rated
        )

    @cached_property
    def _rated(self) -> tuple[Floats, Floats, LoadSpread]:
        return self._at(None)

    def _at(self, expected: Expected | None) -> tuple[Floats, Floats, LoadSpread]:
        pseudo, columns, unseen = self._pseudo, list[_Variables](), np.zeros(())
        if expected and (expectation := self._expectation):
            values, listed = pseudo.from_statistics(
                expectation.elements, expected.mean, expected.std, self._error_pct
            )
            share = (pseudo.share * np.where(self._is_load, 1, -1))[self._on_series, None]
            common, own = (share * each.take(self._link, axis=-2) for each in expected[1:3])
            ports, whole, series = self._on_series, 0 * self._link, expectation.series[self._link]
            columns += [
                _Variables(About.COMMON, ports, whole, common[..., n])
                for n in range(common.shape[-1])
            ]
            columns += [_Variables(About.OWN, ports, series, own[..., n], n) for n in (0, 1)]
            unseen = _UNSEEN_SEASON * np.tanh(expected.days_unseen / _UNSEEN_DAYS)
        else:
            values, listed = pseudo.from_ratings(self._error_pct)

        kva, sigmas = values.view(complex), pseudo.sigmas(values, self._error_pct)
        on_series = 1 * self._on_series
        loads = self._is_load
        every = np.ones(len(self._element), bool)
        levels = np.where(on_series, np.hypot(_LEVEL[1], unseen)[..., None], _LEVEL[0])
        columns.append(_Variables(About.COMMON, every, self._group, levels * kva))
        if len(self._zones):
            zoned = kva[..., self._is_zoned]
            for of_q, shifts in enumerate(
                (_ZONE_LEVEL * zoned, _POWER_FACTOR[0] * 1j * zoned.real)
            ):
                columns.append(_Variables(About.COMMON, self._is_zoned, self._zones, shifts, of_q))
        for sizes, shifts, of_q in (
            (_POWER_FACTOR, 1j * kva.real, 1),
            (_BETWEEN_PHASES, self._phase.real * kva, 0),
            (_BETWEEN_PHASES, self._phase.imag * kva, 0),
        ):
            shifts = np.array(sizes)[on_series] * shifts
            columns.append(
                _Variables(
                    About.NOTHING_DOUBTFUL, loads, on_series[loads], shifts[..., loads], of_q
                )
            )

        own = sigmas.view(complex) * np.sqrt(1 - _OF_A_PORT**2) * ~self._is_alone
        together = _P_WITH_Q * np.sign(kva.real * kva.imag) * own.imag
        with_p = np.hypot(own.real, self._ranges.real) + 1j * together
        beside = 1j * np.hypot(np.sqrt(own.imag**2 - together**2), self._ranges.imag)
        for of_q, part in enumerate((with_p, beside)):
            ports = self._has_own
            columns.append(
                _Variables(About.OWN, ports, self._element[ports], part[..., ports], of_q)
            )
        if (expected is None) not in self._layouts:
            self._layouts[expected is None] = _Layout(len(every), columns)
        layout, tells = self._layouts[expected is None], self._on_series.repeat(2)
        return values, listed, LoadSpread(*layout.filled(columns), _OF_A_PORT * sigmas, tells)


class _Variables(NamedTuple):
    """One for each group of these ports."""

    about: About
    ports: Bools
    groups: Ints
    loadings: Complexes
    of_q: int = 0


class _Layout:
    """Where the loadings lie, which is the same in every hour."""

    def __init__(self, port_count: int, variables: list[_Variables]) -> None:
        about, of_q, columns = list[int](), list[int](), []
        for each in variables:
            labels, own = np.unique(each.groups, return_inverse=True)
            columns.append(own + len(about))
            about += [each.about] * len(labels)
            of_q += [each.of_q] * len(labels)
        ports = np.concatenate([np.flatnonzero(each.ports) for each in variables])
        self._places = np.add.outer(2 * ports, [0, 1]).ravel(), np.concatenate(columns).repeat(2)
        self._about, self._of_q = np.array(about, dtype=int), np.array(of_q, dtype=bool)
        self._shape = 2 * port_count, len(about)

    def filled(self, variables: list[_Variables]) -> tuple[Triplets, Ints, Bools]:
        loadings = np.concatenate([each.loadings for each in variables], axis=-1, dtype=complex)
        return (
            Triplets(*self._places, np.ascontiguousarray(loadings).view(float), self._shape),
            self._about,
            self._of_q,
        )


def _kind(injector: Injector) -> str:
    """Generators are told apart by their names, as the bundled year does."""
    if injector.kind == "generator" and "wind" in injector.name:
        return "wind"
    is_solar = injector.kind == "generator" and ("pv" in injector.name or "solar" in injector.name)
    return "pvsystem" if is_solar else injector.kind
