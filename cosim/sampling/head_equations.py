"""What the meters at the heads ask of the loads, and the step towards it.

Each meter has one unknown, the level of its loads as a share of their rating. One with kvar has a
second: the kvar that they draw beyond their power factors, for each kW of rating.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.engines.opendss.trying import Flows
from cosim.sampling.assignment_table import AMPS, KW
from cosim.sampling.heads import Group, Meter

NEAR_ZERO = 0.02
"""Of a meter's peak. An error is a share of the reading, or of this if the reading is less."""
_WEAKEST = 0.02
"""Of a head's strongest response: an unbalance that the loads move less than this is left."""
_STEEPEST = 4.0


class Step(NamedTuple):
    unknowns: Floats
    size: float
    """How far it should move any reading, as a share of that."""
    is_ambiguous: Bools
    """By meter: whether a lighter or heavier demand would give the same amps or kVA."""


class HeadEquations:
    def __init__(self, meters: Sequence[Meter], groups: Sequence[Group], power_scale: int) -> None:
        self.meter_count = count = len(meters)
        self._with_kvar = with_kvar = np.flatnonzero([meter.has_kvar for meter in meters])
        self.meter_of = np.r_[np.arange(count), with_kvar]
        """For each unknown, and for each reading."""
        self._is_unsigned = np.array([meter.unit != KW for meter in meters])
        self._is_amps = np.array([meter.unit == AMPS for meter in meters])
        self.has_unsigned = bool(self._is_unsigned.any())
        heads = list(dict.fromkeys(meter.head for meter in meters))
        self.watched = [head.element for head in heads]
        head_of = np.array([heads.index(meter.head) for meter in meters])[self.meter_of]
        self._is_of_head = head_of == np.arange(len(heads))[:, None]
        self._is_same_head = head_of[:, None] == head_of

        firsts = np.cumsum([0, *(head.nodes.size for head in heads)])
        self._to_kva, self._to_amps = np.zeros((2, count, firsts[-1]))
        for number, meter in enumerate(meters):
            head, width = meter.head, meter.head.nodes.shape[1]
            first = firsts[heads.index(head)] + head.terminal * width
            phases = [head.phases[meter.phase]] if meter.phase else list(head.phases.values())
            summed = np.array(phases) if meter.phase else np.arange(width)
            factor = (-1 if head.is_source else 1) * (1 if meter.phase else power_scale)
            self._to_kva[number, first + summed] = factor
            self._to_amps[number, first + np.array(phases or summed)] = 1 / (len(phases) or width)

        readings = np.column_stack([meter.readings for meter in meters])
        self.targets: Floats = np.hstack([readings.real, readings.imag[:, with_kvar]])
        peaks = np.abs(self.targets).max(axis=0)
        peaks[count:] = np.maximum(peaks[count:], (peaks[:count] * ~self._is_amps)[with_kvar])
        self.scales: Floats = np.maximum(
            np.abs(self.targets), NEAR_ZERO * np.where(peaks, peaks, 1)
        )

        self._levels = np.array([[g.meters.get(m, 0.0) for m in range(count)] for g in groups])
        kw, kvar = np.array([(group.kw, group.kvar) for group in groups]).T[..., None]
        self.to_groups: Complexes = np.hstack(
            [(kw + 1j * kvar) * self._levels, 1j * kw * self._levels[:, with_kvar]]
        )
        """From the unknowns to each group's kW and kvar."""
        self._inverses: dict[bytes, Floats] = {}

    def kva(self, flows: Flows) -> Complexes:
        kva: Complexes = self._to_kva @ flows.kva
        return kva

    def errors(self, flows: Flows | None, hour: int) -> Floats:
        """As shares, in the order of `targets`. NaN where there is no solution."""
        readings = self._readings(flows) if flows else np.nan
        errors: Floats = (readings - self.targets[hour]) / self.scales[hour]
        return errors

    def _readings(self, flows: Flows) -> Floats:
        kva = self.kva(flows)
        first = kva.real
        if self.has_unsigned:
            sizes = np.where(self._is_amps, self._to_amps @ flows.amps, np.abs(kva))
            first = np.where(self._is_unsigned, sizes, first)
        return np.concatenate([first, kva.imag[self._with_kvar]])

    def set_slopes(self, slopes: Complexes) -> None:
        """Meters by unknowns: how each meter's kW and kvar respond."""
        count = self.meter_count
        own = (slopes * self._is_same_head[:count])[:, :count].sum(axis=1)
        # Amps and kVA are solved along the line on which the loads move the head's power.
        is_turned = self._is_unsigned & ~np.isin(np.arange(count), self._with_kvar)
        self._turn = np.where(is_turned, np.exp(-1j * np.angle(own)), 1)
        self._slopes = np.vstack(
            [(slopes * self._turn[:, None]).real, slopes.imag[self._with_kvar]]
        )
        self._own_slopes = (self._slopes * self._is_same_head)[:count, :count]
        is_coupled = is_turned & (self._is_same_head[:count, :count].sum(axis=1) > 1)
        self._across = (slopes * self._turn[:, None]).imag * is_coupled[:, None]
        self._inverses.clear()

    def step(self, unknowns: Floats, flows: Flows, hour: int, usual: Floats | None) -> Step:
        """`usual` holds the meters' levels of late, which choose between two solutions."""
        count, target = self.meter_count, self.targets[hour]
        kva = self.kva(flows) * self._turn
        wanted, scale, is_ambiguous = target[:count], self.scales[hour], np.zeros(count, bool)
        slopes = self._slopes
        if self.has_unsigned:
            per_amp = np.abs(kva) / np.maximum(self._to_amps @ flows.amps, 1e-12)
            to_kva = np.where(self._is_amps, per_amp, 1)
            across = kva.imag.copy()
            across[self._with_kvar] = target[count:]
            along = np.sqrt(np.maximum((wanted * to_kva) ** 2 - across**2, 0))
            unloaded = kva.real - self._own_slopes @ unknowns[:count]
            is_ambiguous = self._is_unsigned & (unloaded < -along) & (along > 0)
            if usual is not None:
                along[is_ambiguous & (unloaded + self._own_slopes @ usual < 0)] *= -1
            if self._across.any():
                # Through a delta, the loads of other phases move a phase's power off that line.
                tilt = np.divide(across, along, out=np.zeros(count), where=along != 0)
                slopes = slopes.copy()
                slopes[:count] += tilt.clip(-_STEEPEST, _STEEPEST)[:, None] * self._across
            wanted = np.where(self._is_unsigned, along, wanted)
            scale = np.concatenate([scale[:count] * np.maximum(to_kva, 1e-12), scale[count:]])
        gaps = np.concatenate([wanted - kva.real, target[count:] - kva.imag[self._with_kvar]])
        change = self._change(unknowns, gaps, slopes)
        size = float(np.abs(slopes @ change / scale).max())
        return Step(unknowns + change, size, is_ambiguous)

    def _change(self, unknowns: Floats, gaps: Floats, slopes: Floats) -> Floats:
        """A reading with no sign is no ground for making loads generate, so theirs stop at zero."""
        is_held = np.zeros(len(unknowns), dtype=bool)
        change: Floats = self._inverse(slopes, is_held) @ gaps
        while self.has_unsigned and (levels := (unknowns + change)[: self.meter_count]).min() < 0:
            is_below = self._is_unsigned & (levels < 0) & ~is_held[: self.meter_count]
            is_below &= self._levels[self._levels @ levels < 0].any(axis=0)
            if not is_below.any():
                break
            is_held[: self.meter_count] |= is_below
            change = -unknowns * is_held
            change += self._inverse(slopes, is_held) @ (gaps - slopes @ change)
        return change

    def _inverse(self, slopes: Floats, is_held: Bools) -> Floats:
        if slopes is not self._slopes:
            return self._invert(slopes, is_held)
        if (key := is_held.tobytes()) not in self._inverses:
            self._inverses[key] = self._invert(slopes, is_held)
        return self._inverses[key]

    def _invert(self, slopes: Floats, is_held: Bools) -> Floats:
        """Least squares within each head, so that no head is given up for the sake of another."""
        within = np.zeros_like(slopes)
        for own in self._is_of_head & ~is_held:
            block = np.ix_(own, own)
            within[block] = np.linalg.pinv(slopes[block], _WEAKEST)
        between = np.eye(len(within)) + within @ (slopes * ~self._is_same_head)
        inverse: Floats = np.linalg.solve(between, within)
        return inverse
