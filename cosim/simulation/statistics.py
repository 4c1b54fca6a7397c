"""Means with honest intervals, from a stream of samples."""

import numpy as np
from scipy.special import stdtrit

from cosim.arrays import Floats
from cosim.sampling.seasons import Schedule

_UNDEALT_SHARE = 0.2
"""The share of a season's variance that is assumed to remain once each of its weeks has been used.

A season's weeks are drawn without replacement, like cards dealt from a deck. This share allows for
the random shift of each value, the days that complete a partial week, and the sampler's bias.
"""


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


class RunningStatistics:
    """Samples come in replicates that are independent of each other, though not within.

    The error of the mean therefore comes from the spread of the replicates' means. Where seasons
    take turns, it comes from the spread within each. Where the samples are a quick engine's, an
    audit of some of them corrects the mean and adds to its error.
    """

    def __init__(self, replicate_size: int = 1, schedule: Schedule | None = None) -> None:
        self._size, self._schedule = replicate_size, schedule
        self._seasons = [_Moments() for _ in schedule.shares] if schedule else []
        self._samples, self._replicates, self._audit = _Moments(), _Moments(), _Moments()
        self._open: Floats | None = None

    def add(self, samples: Floats) -> None:
        if self._schedule:
            labels = self._schedule.labels[self._samples.count :][: len(samples)]
            for label, season in enumerate(self._seasons):
                season.add(samples[labels == label])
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
    def std_within_seasons(self) -> Floats:
        if not self._knows_seasons:
            return self.std
        std: Floats = np.sqrt(np.mean([season.std**2 for season in self._seasons], axis=0))
        return std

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
        freedoms = self._sampling_error[1], self._audit.count - 1
        own, of_audit = (stdtrit(np.maximum(freedom, 1), 0.975) for freedom in freedoms)
        errors = self._errors
        margin: Floats = np.hypot(own * errors[0], of_audit * errors[1])
        return margin

    def describe(
        self, low: float = -np.inf, high: float = np.inf
    ) -> dict[str, float | list[float]]:
        """For a single number, which cannot lie beyond these bounds."""
        mean = float(np.clip(self.mean, low, high))
        margin, error = float(self.margin), float(self.standard_error)
        return {
            "mean": mean,
            "std": float(self.std),
            "ci95": np.clip([mean - margin, mean + margin], low, high).tolist(),
            "cv": error / abs(mean) if mean else (0.0 if error == 0 else np.nan),
        }

    @property
    def _knows_seasons(self) -> bool:
        return self._size == 1 and min((each.count for each in self._seasons), default=0) > 1

    @property
    def _sampling_error(self) -> tuple[Floats, Floats]:
        """Of the samples' mean, and its degrees of freedom."""
        if not (self._schedule and self._knows_seasons):
            independent = self._replicates if self._size > 1 else self._samples
            return independent.std / np.sqrt(independent.count), np.array(independent.count - 1.0)
        total, decks = self._samples.count, self._schedule.decks
        counts = np.array([season.count for season in self._seasons])
        # Only the weeks of a deck that is part dealt are a matter of chance.
        dealt = counts % decks
        weights = _UNDEALT_SHARE * counts + (1 - _UNDEALT_SHARE) * dealt * (1 - dealt / decks)
        means, stds = (
            np.stack([getattr(season, part) for season in self._seasons], axis=-1)
            for part in ("mean", "std")
        )
        parts = weights * stds**2 / total**2
        imbalance = (means - means[..., :1]) @ (counts / total - self._schedule.shares)
        variance, spread = parts.sum(axis=-1), (parts**2 / (counts - 1)).sum(axis=-1)
        freedom = np.divide(
            variance**2, spread, np.full(np.shape(spread), total - 1.0), where=spread > 0
        )
        return np.sqrt(variance + imbalance**2), freedom  # by Welch and Satterthwaite

    @property
    def _errors(self) -> tuple[Floats, Floats]:
        """Those of the true values' mean over all samples, and of auditing only some of them.

        The first takes the worst case, that the differences grow with the values.
        """
        own = self._sampling_error[0]
        if not self._audit.count:
            return own, np.zeros(())
        everything, audited, spread = self._samples.count, self._audit.count, self._audit.std
        return own + spread / np.sqrt(everything), spread * np.sqrt(1 / audited - 1 / everything)
