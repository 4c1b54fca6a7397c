"""What the meters at the heads ask of the loads, and the step towards it.

Each meter has one unknown, the level of its loads as a share of their rating. One with kvar has a
second: the kvar that they draw beyond their power factors, for each kW of rating.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cosim.arrays import Bools, Complexes, Floats
from cosim.engines.opendss.trying import Flows
from cosim.sampling.assignment_table import AMPS, KW
from cosim.sampling.heads import Group, Meter

NEAR_ZERO = 0.02
"""Of a meter's peak. An error is a share of the reading, or of this if the reading is less."""
_WEAKEST = 0.02
"""Of a head's strongest response: an unbalance that the loads move less than this is left."""


class Step(NamedTuple):
    unknowns: Floats
    size: float
    """How far it should move any reading, as a share of that."""
    is_ambiguous: Bools
    """By meter: whether a lighter or heavier demand would give the same amps or kVA."""


class HeadEquations:
    def __init__(self, meters: Sequence[Meter], groups: Sequence[Group], power_scale: int) -> None:
        self._count = count = len(meters)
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

    def readings(self, flows: Flows) -> Floats:
        """What the meters would show, in the order of `targets`."""
        kva = self.kva(flows)
        first = kva.real
        if self.has_unsigned:
            sizes = np.where(self._is_amps, self._to_amps @ flows.amps, np.abs(kva))
            first = np.where(self._is_unsigned, sizes, first)
        return np.concatenate([first, kva.imag[self._with_kvar]])

    def set_slopes(self, slopes: Complexes) -> None:
        """Meters by unknowns: how each meter's kW and kvar respond."""
        count = self._count
        own = (slopes * self._is_same_head[:count])[:, :count].sum(axis=1)
        # Amps and kVA are solved along the line on which the loads move the head's power.
        is_turned = self._is_unsigned & ~np.isin(np.arange(count), self._with_kvar)
        self._turn = np.where(is_turned, np.exp(-1j * np.angle(own)), 1)
        self._slopes = np.vstack(
            [(slopes * self._turn[:, None]).real, slopes.imag[self._with_kvar]]
        )
        self._own_slopes = (self._slopes * self._is_same_head)[:count, :count]
        self._inverses.clear()

    def step(self, unknowns: Floats, flows: Flows, hour: int, usual: Floats | None) -> Step:
        """`usual` holds the meters' levels of late, which choose between two solutions."""
        count, target = self._count, self.targets[hour]
        kva = self.kva(flows) * self._turn
        wanted, scale, is_ambiguous = target[:count], self.scales[hour], np.zeros(count, bool)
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
            wanted = np.where(self._is_unsigned, along, wanted)
            scale = np.concatenate([scale[:count] * np.maximum(to_kva, 1e-12), scale[count:]])
        gaps = np.concatenate([wanted - kva.real, target[count:] - kva.imag[self._with_kvar]])
        change = self._change(unknowns, gaps)
        size = float(np.abs(self._slopes @ change / scale).max())
        return Step(unknowns + change, size, is_ambiguous)

    def _change(self, unknowns: Floats, gaps: Floats) -> Floats:
        """A reading with no sign is no ground for making loads generate, so theirs stop at zero."""
        is_held = np.zeros(len(unknowns), dtype=bool)
        change: Floats = self._inverse(is_held) @ gaps
        while self.has_unsigned and (levels := (unknowns + change)[: self._count]).min() < 0:
            is_below = self._is_unsigned & (levels < 0) & ~is_held[: self._count]
            is_below &= self._levels[self._levels @ levels < 0].any(axis=0)
            if not is_below.any():
                break
            is_held[: self._count] |= is_below
            change = -unknowns * is_held
            change += self._inverse(is_held) @ (gaps - self._slopes @ change)
        return change

    def _inverse(self, is_held: Bools) -> Floats:
        """Least squares within each head, so that no head is given up for the sake of another."""
        if (key := is_held.tobytes()) not in self._inverses:
            places = [np.flatnonzero(own & ~is_held) for own in self._is_of_head]
            blocks = [np.linalg.pinv(self._slopes[np.ix_(p, p)], _WEAKEST) for p in places]
            within, order = np.zeros_like(self._slopes), np.concatenate(places)
            within[np.ix_(order, order)] = block_diag(*blocks)
            between = np.eye(len(within)) + within @ (self._slopes * ~self._is_same_head)
            self._inverses[key] = np.linalg.solve(between, within)
        return self._inverses[key]
