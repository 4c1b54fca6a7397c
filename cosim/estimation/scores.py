"""An estimator's errors against the truth, summed by node and by hour of the day."""

from dataclasses import dataclass, field

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.estimation.setting_scores import SettingScores

_SIGMAS_95 = 1.959964
_ROUNDING_PU = 1e-7  # a voltage known exactly has no interval, but still has last digits
_GROSS_FROM_SIGMAS = 4


@dataclass
class Errors:
    """Sums over any set of estimated voltages, and the figures that follow from them."""

    sums: Floats
    """Nine sums along the first axis, in the order in which `figures` unpacks them."""
    largest: Floats

    @classmethod
    def none(cls, shape: int | tuple[()] = ()) -> "Errors":
        return cls(np.zeros((9, *np.atleast_1d(shape).astype(int))), np.zeros(shape))

    @classmethod
    def of(
        cls, found: Complexes, truth: Complexes, v_std: Floats, angle_std: Floats
    ) -> tuple["Errors", "Errors"]:
        """From snapshots by nodes: with an entry for each node, and with one for each snapshot.

        A standard deviation is NaN where the estimator states none. A node at 0 V, in truth or as
        found, has no angle to judge.
        """
        turned = found * truth.conj()
        v, angle = np.abs(np.abs(found) - np.abs(truth)), np.abs(np.angle(turned))
        has_angle, variance = turned != 0, np.where(np.isnan(v_std), 0, v_std**2)
        terms = [np.ones(v.shape), has_angle, v**2, has_angle * angle**2, variance]
        for error, std in ((v, v_std), (angle, np.where(has_angle, angle_std, np.nan))):
            terms += [~np.isnan(std), error <= _SIGMAS_95 * std + _ROUNDING_PU]
        stacked = np.array(terms)
        by_node, by_snapshot = (
            cls(stacked.sum(axis + 1), v.max(axis, initial=0)) for axis in (0, 1)
        )
        return by_node, by_snapshot

    def add(self, other: "Errors", at: Ints | None = None) -> None:
        if at is None:
            self.sums += other.sums
            self.largest = np.maximum(self.largest, other.largest)
        else:
            np.add.at(self.sums.T, at, other.sums.T)
            np.maximum.at(self.largest, at, other.largest)

    def pooled(self) -> "Errors":
        return Errors(self.sums.sum(axis=1), self.largest.max())

    def figures(self) -> dict[str, Floats]:
        count, angles, v, angle, variance, v_stated, v_held, angle_stated, angle_held = self.sums
        count, angles, v_stated, angle_stated = (
            np.where(n > 0, n, np.nan) for n in (count, angles, v_stated, angle_stated)
        )
        return {
            "v_rmse_pu": np.sqrt(v / count),
            "v_max_error_pu": self.largest + 0 * count,
            "angle_rmse_deg": np.degrees(np.sqrt(angle / angles)),
            "v_std_pu": np.sqrt(variance / v_stated),
            "coverage95": v_held / v_stated,
            "angle_coverage95": angle_held / angle_stated,
        }


@dataclass
class Scores:
    by_node: Errors
    by_hour: Errors = field(default_factory=lambda: Errors.none(24))
    readings: Floats = field(default_factory=lambda: np.zeros(4))
    """Gross readings and how many were rejected; good readings and how many were rejected."""
    settings: SettingScores = field(default_factory=SettingScores)
    seconds: float = 0.0

    def add_rejections(self, error_sigmas: Floats, is_corrupted: Bools, rejected: Bools) -> None:
        """A corrupted reading that is still near the truth counts as neither gross nor good."""
        is_gross = is_corrupted & (np.abs(error_sigmas) >= _GROSS_FROM_SIGMAS)
        is_good = ~is_corrupted & ~np.isnan(error_sigmas)
        counts = (is_gross, is_gross & rejected, is_good, is_good & rejected)
        self.readings += [np.count_nonzero(each) for each in counts]

    def add(self, other: "Scores") -> None:
        self.by_node.add(other.by_node)
        self.by_hour.add(other.by_hour)
        self.readings += other.readings
        self.settings.add(other.settings)
        self.seconds += other.seconds

    def figures(self) -> dict[str, float]:
        gross, detected, good, accused = self.readings
        return (
            {name: float(value) for name, value in self.by_node.pooled().figures().items()}
            | {
                "gross_errors": int(gross),
                "detection_rate": detected / gross if gross else np.nan,
                "false_alarm_rate": accused / good if good else np.nan,
            }
            | self.settings.figures()
        )
