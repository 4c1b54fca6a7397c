"""Turn solved hours into indicators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.arrays import Array, Bools, Complexes, Floats, Ints
from cosim.network.equipment import FAILURE_CAUSES, Device, Operation
from cosim.network.ratings import Ratings
from cosim.network.service import service_voltages
from cosim.network.switching import SwitchedNetwork
from cosim.simulation import continuity
from cosim.simulation.histograms import count, count_voltages
from cosim.simulation.outcome import Outcome

OWN = "own."
"""It comes before the name of a user's indicator among the hourly figures."""
TAPS_IN_USE = "tap.is_used"
_HEADLINE = ("total.loss_mwh", "total.violation_pu_h")
"""These come first in every table."""
_WITHIN_AN_HOUR: dict[str, np.ufunc] = {
    "v_min_pu": np.minimum,
    **dict.fromkeys(("v_max_pu", "loading_pct", "failure"), np.maximum),
}
"""The other hourly figures are means."""
_NODE_STEPS_IN_CACHE, _FEWEST_STEPS = 50_000, 168
_VOLTAGE_RESOLUTION_PU = 1e-6
_RESOLUTION = 1e-4
"""Of a generator's output. Less curtailment or reactive power than this is the solver's error."""


@dataclass(frozen=True, eq=False)
class _Hours:
    """The steps of some samples, one sample after another. Values have them on their last axis.

    Results have the samples on their first. A failed step's value is NaN, False or zero.
    """

    weights: Floats
    weekdays: Ints
    solved: Bools
    steps: int
    """In an hour."""
    of_day: range
    """The hours that each day has here."""

    @property
    def a_day(self) -> int:
        return len(self.of_day) * self.steps

    def whole_day(self, values: Floats, filler: float) -> Floats:
        """The last axis from `of_day` to all 24 hours."""
        if len(self.of_day) == 24:
            return values
        whole = np.full((*values.shape[:-1], 24), filler)
        whole[..., self.of_day.start : self.of_day.stop] = values
        return whole

    def split(self, values: Array) -> Array:
        """The last axis as samples by days by steps of the day."""
        return values.reshape(*values.shape[:-1], self.samples, len(self.weights), self.a_day)

    def each_hour(self, pick: np.ufunc, values: Array) -> Array:
        """The last axis from steps to hours. `np.add` gives their mean."""
        if self.steps == 1:
            return values
        hours = pick.reduce(
            values.reshape(*values.shape[:-1], values.shape[-1] // self.steps, self.steps), axis=-1
        )
        picked: Array = hours / self.steps if pick is np.add else hours
        return picked

    @property
    def samples(self) -> int:
        return len(self.solved) // (self.a_day * len(self.weights))

    def by_hour(self, values: Array) -> Floats:
        """Weighted integrals over each hour of the day."""
        known = values if self.solved.all() else np.nan_to_num(values)
        if len(self.weights) == 1:  # many times quicker
            by_step = np.multiply(self.split(known)[..., 0, :], self.weights[0], order="C")
        else:
            by_step = self.weights @ self.split(known.astype(float, copy=False))
        return np.moveaxis(self.whole_day(self.each_hour(np.add, by_step), 0.0), -2, 0)

    def total(self, values: Array) -> Floats:
        total: Floats = self.by_hour(values) @ np.ones(24)
        return total

    def extreme(self, pick: np.ufunc, values: Floats) -> Floats:
        extreme: Floats = np.moveaxis(pick.reduce(self.split(values), axis=(-2, -1)), -1, 0)
        return extreme

    def spread(self, values: Array) -> Array:
        """For each step, from a value for each day or for each step of a day."""
        return np.broadcast_to(values, (self.samples, len(self.weights), self.a_day)).ravel()

    @cached_property
    def hour(self) -> Ints:
        return self.spread(np.array(self.of_day).repeat(self.steps))

    @cached_property
    def weight(self) -> Floats:
        weight: Floats = self.spread(self.weights[:, None] / self.steps) * self.solved
        return weight


class Indicators:
    """A step that failed adds nothing to any indicator but `failed_hours`."""

    def __init__(
        self,
        switched: SwitchedNetwork,
        devices: Sequence[Device],
        limits_pu: tuple[float, float],
        spare: Mapping[Device, float] | None = None,
    ) -> None:
        """`spare` are the taps that only a user's controller can move, as they stand till then."""
        self._switched = switched
        self.spare = dict(spare or {})
        self.devices = (*devices, *self.spare)
        self._limits_pu = limits_pu
        self.service = service_voltages(switched.base)
        self._ratings = Ratings(switched.base)
        self.rated_branches = self._ratings.branches

    def measure(
        self,
        operation: Operation,
        weights: Floats,
        weekdays: Ints,
        before: Floats | None,
        own: Mapping[str, Floats] | None = None,
        of_day: range = range(24),
        follows: Bools | None = None,
    ) -> Outcome:
        """One or more samples of the same days, each day with a weight and a weekday.

        `before` holds each sample's device settings before its first hour, where that is known.
        `own` holds the value of each of the user's indicators at each step.
        `of_day` are the hours that the days have here. For one sample, `follows` may say of each
        hour whether it comes directly after the last, and `continuity` is then measured too.
        """
        hours = _Hours(
            weights.astype(float), weekdays, operation.solved, operation.steps_an_hour, of_day
        )
        found = Outcome(dict.fromkeys(_HEADLINE, np.zeros(())), {}, {}, {}, {})
        loss_kw, loading, low, high, *changes = self._at_each_step(operation, follows is not None)
        _flows(found, hours, loss_kw, loading)
        self._voltages(found, hours, low, high)
        if follows is not None:
            by_step = np.ones(len(hours.solved), dtype=bool)
            by_step[:: hours.steps] = follows
            is_out = found.hourly["violation_pu"] > 0
            ends_pu = self.service.magnitudes(operation.voltages[[0, -1]]).T
            found.sequence.update(
                continuity.of_steps(is_out, changes[0], ends_pu, by_step, 3600 // hours.steps)
            )
        _source(found, hours, operation.source_kva)
        settings = self._counted(operation.settings)
        self._switching(found, hours, settings.T, None if before is None else self._counted(before))
        _generation(found, hours, operation.der_kva.T, operation.der_available_kw.T)
        found.sums["total.failed_hours"] = hours.total(~hours.solved)
        found.sums["hour.solved_hours"] = hours.by_hour(hours.solved)

        for name, values in (own or {}).items():
            found.sums[f"total.{name}"], found.hourly[OWN + name] = hours.total(values), values
        found.hourly["failure"] = np.zeros(len(hours.solved))
        for failed, cause in operation.failures.items():
            found.hourly["failure"][failed] = FAILURE_CAUSES.index(cause)
        for key, values in found.hourly.items():
            kept = values if key == "failure" else np.where(hours.solved, values, np.nan)
            pick = _WITHIN_AN_HOUR.get(key, np.add)
            found.hourly[key] = hours.each_hour(pick, kept).reshape(hours.samples, -1)
        return found

    def _counted(self, settings: Floats) -> Floats:
        """From the devices that the circuit follows by now to `devices`."""
        if not self.spare:
            return settings[..., : len(self.devices)]
        usual = len(self.devices) - len(self.spare)
        spare = np.tile(list(self.spare.values()), (*settings.shape[:-1], 1))
        counted = np.concatenate([settings[..., :usual], spare], axis=-1)
        for column in range(usual, settings.shape[-1]):
            if (device := self._switched.devices[column]) in self.spare:
                counted[..., self.devices.index(device)] = settings[..., column]
        return counted

    def _at_each_step(self, operation: Operation, with_changes: bool) -> list[Floats]:
        """The loss, each branch's loading, and each bus's lowest and highest voltage.

        With changes, also the most that any voltage has moved since the step before.
        A few steps at a time, so that their currents never leave the processor's cache.
        """
        (steps, nodes), parts = operation.voltages.shape, []
        size = max(_NODE_STEPS_IN_CACHE // nodes, _FEWEST_STEPS)
        last_pu: Floats | float = np.nan
        for part in (slice(first, first + size) for first in range(0, steps, size)):
            voltages = np.asfortranarray(operation.voltages[part])  # as the sparse products read it
            currents = self._switched.currents(voltages, operation.settings[part])
            loss_kw, v_pu = (
                self._switched.loss_kw(voltages, currents),
                self.service.magnitudes(voltages),
            )
            parts.append([loss_kw, self._ratings.loading(currents), *self.service.by_bus(v_pu)])
            if with_changes:
                parts[-1].append(np.abs(np.diff(v_pu, prepend=last_pu)).max(axis=0))
                last_pu = v_pu[:, -1:]
        return [np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)]

    def _voltages(self, found: Outcome, hours: _Hours, low: Floats, high: Floats) -> None:
        under, over = np.fmax(self._limits_pu[0] - low, 0), np.fmax(high - self._limits_pu[1], 0)
        # A source set to the limit itself is not beyond it for its last digits.
        under *= under >= _VOLTAGE_RESOLUTION_PU
        over *= over >= _VOLTAGE_RESOLUTION_PU
        outside = np.maximum(under, over)
        for name, distance in (
            ("violation", outside),
            ("undervoltage", under),
            ("overvoltage", over),
        ):
            is_out = distance > 0
            size, duration = hours.by_hour(distance), hours.by_hour(is_out)
            anywhere = hours.by_hour(distance.max(axis=0) > 0)
            found.sums[f"total.{name}_pu_h"] = size.sum(axis=(1, 2))
            found.sums[f"total.{name}_hours"] = anywhere.sum(axis=1)
            found.sums[f"bus.{name}_pu_h"] = size.sum(axis=2)
            found.sums[f"bus.{name}_hours"] = duration.sum(axis=2)
            found.sums[f"hour.{name}_pu_h"] = size.sum(axis=1)
            found.sums[f"hour.{name}_hours"] = anywhere
            if name != "violation":
                found.sums[f"bus_hour.{name}_pu_h"] = size.reshape(hours.samples, -1)
                found.sums[f"bus_hour.{name}_hours"] = duration.reshape(hours.samples, -1)

        buses = np.arange(len(low))[:, None]
        for side, by_bus, pick, group in (
            ("min", low, np.fmin, found.lows),
            ("max", high, np.fmax, found.highs),
        ):
            name, of_feeder = f"v_{side}_pu", pick.reduce(by_bus)
            group[f"total.{name}"] = hours.extreme(pick, of_feeder)
            group[f"bus.{name}"] = hours.extreme(pick, by_bus)
            group[f"hour.{name}"] = hours.whole_day(
                hours.each_hour(pick, pick.reduce(hours.split(of_feeder), axis=1)), np.nan
            )
            found.histograms[f"bus.{name}"] = count_voltages(buses, by_bus, hours.weight, len(low))
            found.histograms[f"hour.{name}"] = count_voltages(
                hours.hour, of_feeder, hours.weight, 24
            )
            found.hourly[name] = of_feeder
        found.hourly["violation_pu"] = outside.sum(axis=0)

    def _switching(
        self, found: Outcome, hours: _Hours, settings: Floats, before: Floats | None
    ) -> None:
        devices = self.devices
        lows, highs, steps = np.reshape(
            [(d.low, d.high, d.step) for d in devices], (-1, 3, 1)
        ).swapaxes(0, 1)
        is_tap = np.array([device.kind == "tap" for device in devices], dtype=bool)
        moves = hours.total(hours.steps * np.round(_changes(hours, settings, before) / steps))
        at_limit = np.minimum(settings - lows, highs - settings) < steps / 2
        closed = hours.by_hour(settings[~is_tap] > 0)
        found.sums["total.tap_operations"] = moves[:, is_tap].sum(axis=1)
        found.sums["total.capacitor_switchings"] = moves[:, ~is_tap].sum(axis=1)
        found.sums["regulator.tap_operations"] = moves[:, is_tap]
        found.sums["regulator.hours_at_limit"] = hours.total(at_limit[is_tap])
        if self.spare:
            followed = {*self._switched.devices}
            is_used = [device in followed for device in devices if device.kind == "tap"]
            found.highs[TAPS_IN_USE] = np.tile(np.array(is_used, dtype=float), (hours.samples, 1))
        found.sums["capacitor.switchings"] = moves[:, ~is_tap]
        found.sums["capacitor.on_hours"] = closed.sum(axis=2)
        least = hours.whole_day(np.full(len(hours.of_day), 1e-9), 0.0)
        days = np.maximum(hours.by_hour(hours.solved), least)
        found.sums["capacitor_hour.on_hours"] = closed.reshape(hours.samples, -1)
        found.sums["capacitor_hour.solved_hours"] = np.tile(days, closed.shape[1])

        positions = np.nan_to_num(np.round((settings - lows) / steps)[is_tap]).astype(int)
        position_count = int(np.round((highs - lows) / steps).max(initial=0)) + 1
        regulators, weekday = np.arange(len(positions)), hours.spread(hours.weekdays[:, None])
        for name, period, length in (("hour", hours.hour, 24), ("weekday", weekday, 7)):
            groups = regulators[:, None] * length + period
            shape = (len(regulators) * length, position_count)
            found.histograms[f"tap.{name}"] = count(groups, positions, hours.weight, shape)


def _changes(hours: _Hours, settings: Floats, before: Floats | None) -> Floats:
    """How far each device moved since the last hour that was solved."""
    shape = (len(settings), hours.samples)
    first = np.full(shape, np.nan) if before is None else before.reshape(shape[::-1]).T
    by_sample = settings.reshape(*shape, len(hours.solved) // hours.samples)
    held = np.concatenate([first[..., None], by_sample], axis=2)
    if not hours.solved.all():
        latest = np.where(np.isnan(held), 0, np.arange(held.shape[2]))
        held = np.take_along_axis(held, np.maximum.accumulate(latest, axis=2), axis=2)
    return np.fmax(np.abs(np.diff(held)), 0).reshape(settings.shape)


def _flows(found: Outcome, hours: _Hours, loss_kw: Floats, loading: Floats) -> None:
    worst = np.where(hours.solved, loading.max(axis=0, initial=0), np.nan)
    found.sums["total.loss_mwh"] = hours.total(loss_kw) / 1000
    found.sums["hour.loss_mwh"] = hours.by_hour(loss_kw) / 1000
    found.sums["total.overload_hours"] = hours.total(worst > 1)
    found.sums["branch.overload_hours"] = hours.total(loading > 1)
    found.highs["total.peak_loading_pct"] = 100 * hours.extreme(np.fmax, worst)
    found.highs["branch.peak_loading_pct"] = 100 * hours.extreme(np.fmax, loading)
    found.hourly.update(loss_kw=loss_kw, loading_pct=100 * worst)


def _source(found: Outcome, hours: _Hours, kva: Complexes) -> None:
    reverse_kw = np.maximum(-kva.real, 0)
    found.sums["total.import_mwh"] = hours.total(np.maximum(kva.real, 0)) / 1000
    found.sums["total.reverse_flow_mwh"] = hours.total(reverse_kw) / 1000
    found.sums["total.reverse_flow_hours"] = hours.total(reverse_kw > 0)
    found.highs["total.peak_demand_kw"] = hours.extreme(np.fmax, kva.real)
    found.highs["total.peak_reverse_kw"] = hours.extreme(np.fmax, reverse_kw)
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
        found.sums[f"der.{name}"] = hours.total(power) / 1000
        found.sums[f"total.der_{name}"] = found.sums[f"der.{name}"].sum(axis=1)
