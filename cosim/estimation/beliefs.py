"""What is believed of a tap or a bank before a snapshot's meters are read."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import isnan

import numpy as np

from cosim.arrays import Floats
from cosim.estimation.parameters import Normal
from cosim.metering.adjustables import Adjustable

_WRONG_REPORT = 1e-5
UNREPORTED_CHANGE = 3e-3
"""The chances of each other setting: against a report, and against the files. A wrong report is
less likely than one bad reading, and more so than two."""

_STAYING, _HALF_LIFE_H = 0.9, 1.2
_TAPS_IN_A_BAND = 3
UNDECIDED_BELOW = 0.2


@dataclass(frozen=True, eq=False)
class Chances:
    settings: Floats
    chances: Floats
    _known: dict[float, float] = field(default_factory=dict)

    @property
    def likeliest(self) -> float:
        """Or, among many that are about as likely, the one in their middle."""
        if self.chances.max() > UNDECIDED_BELOW:
            return float(self.settings[self.chances.argmax()])
        return float(self.settings[np.abs(self.settings - self.moments.mean).argmin()])

    @cached_property
    def moments(self) -> Normal:
        mean = float(self.chances @ self.settings)
        return Normal(mean, float(self.chances @ (self.settings - mean) ** 2) ** 0.5)

    def of(self, setting: float) -> float:
        if setting not in self._known:
            self._known[setting] = float(self.chances[np.abs(self.settings - setting) < 1e-9].sum())
        return self._known[setting]


@dataclass(frozen=True, eq=False)
class Belief:
    prior: Chances
    held: float | None
    """Where it stands unless the meters plainly differ. None if its control moves it unseen."""
    is_reported: bool
    start: float

    @classmethod
    def of(
        cls,
        adjustable: Adjustable,
        reported: float,
        as_written: float,
        before: Chances | None,
        staying: float,
    ) -> "Belief":
        """`staying` is the chance that nothing has moved it since it was as `before`."""
        is_reported = not isnan(reported)
        if adjustable.is_automatic and not is_reported:
            # Only a few taps will be within the band, and they share the chance of a move.
            grid = adjustable.grid
            is_narrowed = adjustable.device.kind == "tap" and adjustable.relay is not None
            chances = np.full(len(grid), 1 / (_TAPS_IN_A_BAND if is_narrowed else len(grid)))
            held, start = None, before.likeliest if before else as_written
        else:
            held = start = reported if is_reported else as_written
            grid, chances, afresh = _held_at(adjustable, held, is_reported)
            if not before or before.of(held) >= 0.5:
                return cls(afresh, held, is_reported, start)
        if before:
            same = np.abs(grid[:, None] - before.settings) < 1e-9
            chances = (1 - staying) * chances + staying * (same @ before.chances)
        return cls(Chances(grid, chances / chances.sum()), held, is_reported, start)

    @property
    def is_open(self) -> bool:
        """Whether the meters must be asked, however well they fit."""
        return self.held is None or self.prior.of(self.held) < 0.9


@lru_cache(maxsize=1024)
def _held_at(
    adjustable: Adjustable, held: float, is_reported: bool
) -> tuple[Floats, Floats, Chances]:
    """Its settings with this one last, their odds, and their chances."""
    grid = adjustable.grid
    grid = np.append(grid[np.abs(grid - held) > adjustable.device.step / 2], held)
    odds = np.where(grid == held, 1, _WRONG_REPORT if is_reported else UNREPORTED_CHANGE)
    return grid, odds, Chances(grid, odds / odds.sum())


def chance_of_staying(hours: float) -> float:
    return float(_STAYING * 0.5 ** (abs(hours) / _HALF_LIFE_H))
