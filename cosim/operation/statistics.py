"""Means with honest intervals, from a stream of samples."""

import numpy as np
from scipy.special import stdtrit

from cosim.arrays import Floats


class _Moments:
    """The running mean and variance of Chan, Golub and LeVeque, a batch at a time."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Floats = np.zeros(())
        self._squares: Floats = np.zeros(())

    def add(self, values: Floats) -> None:
        if not len(values):
            return
        # Measured from the first, values that are all alike have exactly no spread.
        offsets = values - values[0]
        mean_offset = offsets.mean(axis=0)
        change, total = values[0] + mean_offset - self.mean, self.count + len(values)
        within = np.square(offsets - mean_offset).sum(axis=0)
        self._squares = self._squares + within + change**2 * (self.count * len(values) / total)
        self.count, self.mean = total, self.mean + change * (len(values) / total)

    @property
    def std(self) -> Floats:
        std: Floats = np.sqrt(self._squares / (self.count - 1 or np.nan))
        return std


class Tally:
    """Samples come in replicates that are independent of each other, though not within.

    The error of the mean therefore comes from the spread of the replicates' means. Where the
    samples are a quick engine's, an audit of some of them corrects the mean and adds to its error.
    """

    def __init__(self, replicate_size: int = 1) -> None:
        self._size = replicate_size
        self._samples, self._replicates, self._audit = _Moments(), _Moments(), _Moments()
        self._open: Floats | None = None

    def add(self, samples: Floats) -> None:
        self._samples.add(samples)
        if self._size > 1:
            held = samples if self._open is None else np.concatenate([self._open, samples])
            whole = len(held) // self._size
            self._open = held[whole * self._size :].copy()
            in_replicates = held[: whole * self._size].reshape(whole, self._size, *held.shape[1:])
            self._replicates.add(in_replicates.mean(axis=1))

    def audit(self, differences: Floats) -> None:
        """For a random choice of the samples: the true value less the one that was added."""
        self._audit.add(differences)

    @property
    def mean(self) -> Floats:
        plain = self._samples.mean
        # One audited sample can overdo the correction of something rare.
        corrected = plain + self._audit.mean
        return np.where(plain * corrected < 0, 0, corrected) if self._audit.count else plain

    @property
    def std(self) -> Floats:
        """The spread of single samples. NaN when there is only one."""
        return self._samples.std

    @property
    def correction(self) -> tuple[Floats, Floats]:
        """The mean of the audit's differences, and their spread."""
        return self._audit.mean, self._audit.std

    @property
    def standard_error(self) -> Floats:
        error: Floats = np.hypot(*self._errors)
        return error

    @property
    def margin(self) -> Floats:
        """Half the width of the 95 % interval of the mean, by Student's t."""
        counts = self._independent.count, self._audit.count
        own, of_audit = (stdtrit(max(count - 1, 1), 0.975) for count in counts)
        margin: Floats = np.hypot(own * self._errors[0], of_audit * self._errors[1])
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

    @property
    def _errors(self) -> tuple[Floats, Floats]:
        """Those of the true values' mean over all samples, and of auditing only some of them.

        The first takes the worst case, that the differences grow with the values.
        """
        own = self._independent.std / np.sqrt(self._independent.count)
        if not self._audit.count:
            return own, np.zeros(())
        everything, audited, spread = self._samples.count, self._audit.count, self._audit.std
        return own + spread / np.sqrt(everything), spread * np.sqrt(1 / audited - 1 / everything)
