"""Turn solved hours into indicators."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.equipment import NOT_CONVERGED, NOT_SETTLED, Device, Operation
from cosim.network.model import BASE_KVA, GROUND, Network
from cosim.network.service import service_voltages
from cosim.network.switching import SwitchedNetwork
from cosim.operation.histograms import count, count_voltages
from cosim.operation.outcome import Outcome

FAILURE_CAUSES = ("", NOT_CONVERGED, NOT_SETTLED)

_HEADLINE = ("total.loss_mwh", "total.violation_pu_h")
"""These come first in every table."""
_VOLTAGE_RESOLUTION_PU = 1e-6
_RESOLUTION = 1e-4
"""Of a generator's output. Less curtailment or reactive power than this is the solver's error."""


@dataclass(frozen=True, eq=False)
class _Hours:
    """The hours that were solved: each one's weight, hour of the day and weekday."""

    weights: Floats
    hour: Ints
    weekday: Ints

    def by_hour(self, values: Floats) -> Floats:
        """Weighted sums, with the 24 hours of the day in place of the first axis."""
        sums: Floats = ((self.hour == np.arange(24)[:, None]) * self.weights) @ values
        return sums


class Indicators:
    """An hour that failed adds nothing to any indicator but `failed_hours`."""

    def __init__(
        self, switched: SwitchedNetwork, devices: Sequence[Device], limits_pu: tuple[float, float]
    ) -> None:
        self._switched = switched
        self._devices = devices
        self._limits_pu = limits_pu
        self.service = service_voltages(switched.base)
        self.rated_branches, self._rated_rows, self._per_rating = _ratings(switched.base)

    def measure(
        self, operation: Operation, weights: Floats, weekdays: Ints, before: Floats | None
    ) -> Outcome:
        """One sample of whole days, each with a weight and a weekday.

        `before` holds the device settings of the hour before the first, where that is known.
        """
        solved = operation.solved
        day, hour = np.divmod(np.flatnonzero(solved), 24)
        hours = _Hours(weights[day], hour, weekdays[day])
        voltages, settings = operation.voltages[solved], operation.settings[solved]
        found = Outcome(dict.fromkeys(_HEADLINE, np.zeros(())), {}, {}, {}, {})
        self._flows(found, hours, voltages, self._switched.currents(voltages, settings))
        self._voltages(found, hours, voltages)
        _source(found, hours, operation.source_kva[solved])
        self._switching(found, hours, settings, before)
        _generation(found, hours, operation.der_kva[solved], operation.der_available_kw[solved])
        found.sums["total.failed_hours"] = np.repeat(weights, 24) @ ~solved
        found.sums["hour.solved_hours"] = hours.by_hour(np.ones(len(hour)))

        hourly = {key: np.full(len(solved), np.nan) for key in found.hourly}
        for key, values in found.hourly.items():
            hourly[key][solved] = values
        hourly["failure"] = np.zeros(len(solved))
        for failed, cause in operation.failures.items():
            hourly["failure"][failed] = FAILURE_CAUSES.index(cause)
        sums, lows, highs, hourly = (
            {key: np.asarray(value, dtype=float)[None] for key, value in group.items()}
            for group in (found.sums, found.lows, found.highs, hourly)
        )
        return Outcome(sums, lows, highs, hourly, found.histograms)

    def loading(self, currents: Complexes) -> Floats:
        """Hours by rated branches: the worst phase's current as a share of the normal rating."""
        loading: Floats = np.abs(currents.T[self._rated_rows]).max(axis=0).T * self._per_rating
        return loading

    def _flows(
        self, found: Outcome, hours: _Hours, voltages: Complexes, currents: Complexes
    ) -> None:
        loss_kw = self._switched.loss_kw(voltages, currents)
        loading = self.loading(currents)
        worst = loading.max(axis=1, initial=0)
        found.sums["total.loss_mwh"] = hours.weights @ loss_kw / 1000
        found.sums["hour.loss_mwh"] = hours.by_hour(loss_kw) / 1000
        found.sums["total.overload_hours"] = hours.weights @ (worst > 1)
        found.sums["branch.overload_hours"] = hours.weights @ (loading > 1)
        found.highs["total.peak_loading_pct"] = 100 * _highest(worst)
        found.highs["branch.peak_loading_pct"] = 100 * _highest(loading)
        found.hourly.update(loss_kw=loss_kw, loading_pct=100 * worst)

    def _voltages(self, found: Outcome, hours: _Hours, voltages: Complexes) -> None:
        low, high = self.service.extremes(voltages)
        under = np.maximum(self._limits_pu[0] - low, 0)
        over = np.maximum(high - self._limits_pu[1], 0)
        # A source set to the limit itself is not beyond it for its last digits.
        under[under < _VOLTAGE_RESOLUTION_PU] = over[over < _VOLTAGE_RESOLUTION_PU] = 0
        outside = np.maximum(under, over)
        for name, distance in (
            ("violation", outside),
            ("undervoltage", under),
            ("overvoltage", over),
        ):
            is_out = distance > 0
            size, duration = hours.by_hour(distance), hours.by_hour(is_out.astype(float))
            anywhere = hours.by_hour(is_out.any(axis=1).astype(float))
            found.sums[f"total.{name}_pu_h"] = size.sum()
            found.sums[f"total.{name}_hours"] = anywhere.sum()
            found.sums[f"bus.{name}_pu_h"] = size.sum(axis=0)
            found.sums[f"bus.{name}_hours"] = duration.sum(axis=0)
            found.sums[f"hour.{name}_pu_h"] = size.sum(axis=1)
            found.sums[f"hour.{name}_hours"] = anywhere
            if name != "violation":
                found.sums[f"bus_hour.{name}_pu_h"] = size.T.ravel()
                found.sums[f"bus_hour.{name}_hours"] = duration.T.ravel()
        buses, weights = np.arange(low.shape[1]), hours.weights
        for side, by_bus, pick, group in (
            ("min", low, np.fmin, found.lows),
            ("max", high, np.fmax, found.highs),
        ):
            name, of_feeder = f"v_{side}_pu", pick.reduce(by_bus, axis=1)
            group[f"total.{name}"] = pick.reduce(of_feeder, initial=np.nan)
            group[f"bus.{name}"] = pick.reduce(by_bus, axis=0, initial=np.nan)
            group[f"hour.{name}"] = np.full(24, np.nan)
            pick.at(group[f"hour.{name}"], hours.hour, of_feeder)
            found.histograms[f"bus.{name}"] = count_voltages(
                buses, by_bus, weights[:, None], len(buses)
            )
            found.histograms[f"hour.{name}"] = count_voltages(hours.hour, of_feeder, weights, 24)
            found.hourly[name] = of_feeder
        found.hourly["violation_pu"] = outside.sum(axis=1)

    def _switching(
        self, found: Outcome, hours: _Hours, settings: Floats, before: Floats | None
    ) -> None:
        devices, weights = self._devices, hours.weights
        steps = np.array([device.step for device in devices])
        lows, highs = np.array([(d.low, d.high) for d in devices]).reshape(-1, 2).T
        is_tap = np.array([device.kind == "tap" for device in devices], dtype=bool)
        previous = settings[:1] if before is None else before[None]
        moves = weights @ np.round(np.abs(np.diff(settings, axis=0, prepend=previous)) / steps)
        at_limit = np.minimum(settings - lows, highs - settings) < steps / 2
        closed = hours.by_hour((settings[:, ~is_tap] > 0).astype(float))
        found.sums["total.tap_operations"] = moves[is_tap].sum()
        found.sums["total.capacitor_switchings"] = moves[~is_tap].sum()
        found.sums["regulator.tap_operations"] = moves[is_tap]
        found.sums["regulator.hours_at_limit"] = weights @ at_limit[:, is_tap]
        found.sums["capacitor.switchings"] = moves[~is_tap]
        found.sums["capacitor.on_hours"] = closed.sum(axis=0)
        days = np.maximum(hours.by_hour(np.ones(len(weights))), 1e-9)
        found.sums["capacitor_hour.on_hours"] = closed.T.ravel()
        found.sums["capacitor_hour.solved_hours"] = np.tile(days, closed.shape[1])
        positions = np.round((settings - lows) / steps)[:, is_tap].astype(int)
        position_count = int(np.round((highs - lows) / steps).max(initial=0)) + 1
        regulators = np.arange(positions.shape[1])
        for name, period, length in (("hour", hours.hour, 24), ("weekday", hours.weekday, 7)):
            groups = regulators * length + period[:, None]
            shape = (len(regulators) * length, position_count)
            found.histograms[f"tap.{name}"] = count(groups, positions, weights[:, None], shape)


def _source(found: Outcome, hours: _Hours, kva: Complexes) -> None:
    reverse_kw = np.maximum(-kva.real, 0)
    found.sums["total.import_mwh"] = hours.weights @ np.maximum(kva.real, 0) / 1000
    found.sums["total.reverse_flow_mwh"] = hours.weights @ reverse_kw / 1000
    found.sums["total.reverse_flow_hours"] = hours.weights @ (reverse_kw > 0)
    found.highs["total.peak_demand_kw"] = _highest(kva.real)
    found.highs["total.peak_reverse_kw"] = _highest(reverse_kw)
    found.hourly.update(source_kw=kva.real, source_kvar=kva.imag)


def _generation(found: Outcome, hours: _Hours, kva: Complexes, available_kw: Floats) -> None:
    least = _RESOLUTION * np.abs(kva) + 1e-3
    withheld_kw = available_kw - kva.real
    for name, power in (
        ("energy_mwh", kva.real),
        ("curtailed_mwh", withheld_kw * (withheld_kw > least)),
        ("injected_mvarh", kva.imag * (kva.imag > least)),
        ("absorbed_mvarh", -kva.imag * (-kva.imag > least)),
    ):
        found.sums[f"der.{name}"] = hours.weights @ power / 1000
        found.sums[f"total.der_{name}"] = found.sums[f"der.{name}"].sum()


def _highest(values: Floats) -> Floats:
    highest: Floats = np.fmax.reduce(values, axis=0, initial=np.nan)
    return highest


def _ratings(network: Network) -> tuple[list[str], Ints, Floats]:
    """The rated branches, the rows of their phases at terminal 1, and one per unit in ratings."""
    rated = [
        branch
        for branch in network.branches.items
        if branch.kind in ("line", "transformer", "autotrans")
        and branch.rated_amps > 0
        and (branch.nodes[0] != GROUND).any()
    ]
    most = max((branch.phase_count for branch in rated), default=1)
    rows = [np.resize(network.branches.rows(b.name)[0, : b.phase_count], most) for b in rated]
    per_rating = np.array([BASE_KVA / branch.base_kv[0] / branch.rated_amps for branch in rated])
    return [b.name for b in rated], np.array(rows, dtype=int).reshape(-1, most).T, per_rating
