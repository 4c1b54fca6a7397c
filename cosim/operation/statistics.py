"""Means with honest intervals, from a stream of samples."""

import numpy as np
from scipy.special import stdtrit

from cosim.arrays import Floats


class _Moments:
    """Welford's running mean and variance."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Floats = np.zeros(())
        self._squares: Floats = np.zeros(())

    def add(self, value: Floats) -> None:
        self.count += 1
        change = value - self.mean
        self.mean = self.mean + change / self.count
        self._squares = self._squares + change * (value - self.mean)

    @property
    def std(self) -> Floats:
        std: Floats = np.sqrt(self._squares / (self.count - 1 or np.nan))
        return std


class Tally:
    """Samples come in replicates that are independent of each other, though not within.

    The error of the mean therefore comes from the spread of the replicates' means.
    """

    def __init__(self, replicate_size: int = 1) -> None:
        self._size = replicate_size
        self._samples, self._replicates = _Moments(), _Moments()
        self._open: Floats = np.zeros(())

    def add(self, samples: Floats) -> None:
        for sample in samples:
            self._samples.add(sample)
            if self._size > 1:
                self._open = self._open + sample / self._size
                if self._samples.count % self._size == 0:
                    self._replicates.add(self._open)
                    self._open = np.zeros(())

    @property
    def mean(self) -> Floats:
        return self._samples.mean

    @property
    def std(self) -> Floats:
        """The spread of single samples. NaN when there is only one."""
        return self._samples.std

    @property
    def standard_error(self) -> Floats:
        error: Floats = self._independent.std / np.sqrt(self._independent.count)
        return error

    @property
    def margin(self) -> Floats:
        """Half the width of the 95 % interval of the mean, by Student's t."""
        margin: Floats = stdtrit(max(self._independent.count - 1, 1), 0.975) * self.standard_error
        return margin

    def describe(self) -> dict[str, float | list[float]]:
        """For a single number."""
        mean, margin, error = float(self.mean), float(self.margin), float(self.standard_error)
        return {
            "mean": mean,
            "std": float(self.std),
            "ci95": [mean - margin, mean + margin],
            "cv": error / abs(mean) if mean else (0.0 if error == 0 else np.nan),
        }

    @property
    def _independent(self) -> _Moments:
        return self._replicates if self._size > 1 else self._samples
