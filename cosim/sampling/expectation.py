"""What a history says of each element at each hour, before any meter is read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.arrays import Complexes
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import History


@dataclass(frozen=True, eq=False)
class Expectation:
    """kW + j kvar: workday or weekend, by hours, by elements."""

    elements: Sequence[str]
    mean: Complexes
    std: Complexes

    @classmethod
    def of(
        cls, history: History, assignment: Assignment, multipliers: Sequence[float]
    ) -> "Expectation":
        is_weekend = history.days.day_of_week >= 5
        means, stds = [], []
        for alike in (~is_weekend, is_weekend):
            power = history.power[alike] if alike.sum() > 1 else history.power
            spread = assignment.power_kva(power.real.std(axis=0) + 1j * power.imag.std(axis=0))
            means.append(assignment.power_kva(power.mean(axis=0)))
            stds.append(np.abs(spread.real) + 1j * np.abs(spread.imag))
        return cls(
            assignment.elements, np.multiply(means, multipliers), np.multiply(stds, multipliers)
        )

    def at(self, time: pd.Timestamp) -> tuple[Sequence[str], Complexes, Complexes]:
        when = int(time.day_of_week >= 5), time.hour
        return self.elements, self.mean[when], self.std[when]
