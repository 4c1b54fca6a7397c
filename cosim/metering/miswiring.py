"""Meters that are always wrong: biased, reversed, or with two phases exchanged."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.metering.model import MeasurementModel
from cosim.metering.places import ANGLE_KINDS, Channel, Places

SIGNED_KINDS = ("p", "q", "i_re", "i_im")
_MAGNITUDE_KINDS = ("v", "i", *SIGNED_KINDS)


@dataclass(frozen=True, eq=False)
class Miswiring:
    """Each channel shows a multiple of some channel. A ValueError says why a fault cannot be."""

    channels: tuple[Channel, ...]
    shown: Ints
    gain: Floats
    is_turned: Bools
    """The angles that are half a turn off."""

    @classmethod
    def none(cls, model: MeasurementModel) -> "Miswiring":
        count = len(model.channels)
        return cls(model.channels, np.arange(count), np.ones(count), np.zeros(count, dtype=bool))

    @property
    def is_wrong(self) -> Bools:
        wrong: Bools = (self.shown != np.arange(len(self.shown))) | (self.gain != 1)
        return wrong | self.is_turned

    def read(self, values: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        """Hours by channels, per unit. A sigma goes with the phase that is really read."""
        values = values[:, self.shown] * self.gain
        turned = values - np.copysign(np.pi, values)
        return np.where(self.is_turned, turned, values), sigmas[:, self.shown]

    def biased(self, meter: Bools, percent: float) -> "Miswiring":
        is_scaled = meter & self._are(*_MAGNITUDE_KINDS)
        return replace(self, gain=self.gain * np.where(is_scaled, 1 + percent / 100, 1))

    def reversed(self, meter: Bools) -> "Miswiring":
        if not (is_signed := meter & self._are(*SIGNED_KINDS)).any():
            raise ValueError("that meter reads no power and no current phasor.")
        return replace(self, gain=np.where(is_signed, -self.gain, self.gain))

    def exchanged(self, meter: Bools, places: Places) -> "Miswiring":
        """A branch that has only one of the two phases is read as before."""
        seen, wired = Counter[Channel](), {}
        for index in np.flatnonzero(meter).tolist():
            channel = self.channels[index]
            wired[channel[:3], seen[channel], _phases(channel, places)] = index
            seen[channel] += 1
        first_two = sorted({phase for *_, phases in wired for phase in phases})[:2]
        other = dict(zip(first_two, first_two[::-1], strict=True))
        shown, is_turned = self.shown.copy(), self.is_turned.copy()
        for (place, nth, phases), index in wired.items():
            read = tuple(other.get(phase, phase) for phase in phases)
            if (place, nth, read) in wired:
                shown[index] = wired[place, nth, read]
            elif (place, nth, read[::-1]) in wired:  # line to line, the other way round
                shown[index] = wired[place, nth, read[::-1]]
                is_turned[index] = self.channels[index].kind in ANGLE_KINDS
        if (shown == self.shown).all() and (is_turned == self.is_turned).all():
            raise ValueError("that meter does not read two phases separately.")
        return replace(self, shown=shown, is_turned=is_turned)

    def _are(self, *kinds: str) -> Bools:
        return np.isin([channel.kind for channel in self.channels], kinds)


def _phases(channel: Channel, places: Places) -> tuple[int, ...]:
    """One, two for line to line, or none for a total."""
    phase = channel.phase
    if phase.isdigit() and int(phase) in places.conductors(channel.location, channel.terminal):
        return (int(phase),)
    return tuple(map(int, phase.split("-") if "-" in phase else phase))
