"""The hours that are solved before a sample, so that its devices stand as they really would."""

import numpy as np

from cosim.arrays import Complexes, Ints
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import HOURS, History

_EXTREMES, _LATEST_HOURS = 8, 3


class LeadIn:
    """A device with a dead band remembers only the extremes that no later load has passed.

    So the history before a day is cut down to its highest net load, the lowest after that, the
    highest after that, and so on; and then its last few hours. A history is taken as a circle.
    """

    def __init__(self, history: History, assignment: Assignment) -> None:
        self._hours = history.power.reshape(-1, len(history.names))
        kw = [
            link.scale * (1 if link.element.startswith("load.") else -1)
            for link in assignment.links
        ]
        self._net_kw = self._hours.real @ np.bincount(assignment.columns, kw, len(history.names))
        self._found: dict[int, Ints] = {}

    def before(self, day: int) -> Complexes:
        """Hours by series."""
        if day not in self._found:
            past = np.roll(np.arange(len(self._net_kw)), -HOURS * day)
            self._found[day] = np.append(past[self._extremes(past)], past[-_LATEST_HOURS:])
        return self._hours[self._found[day]]

    def _extremes(self, past: Ints) -> list[int]:
        net_kw = self._net_kw[past]
        sign = 1 if net_kw.argmax() < net_kw.argmin() else -1
        found = [0]
        for _ in range(_EXTREMES):
            found.append(found[-1] + int((sign * net_kw[found[-1] :]).argmax()))
            sign = -sign
        return found[1:]
