"""What goes wrong with telemetry: gross errors, lost readings and stale device settings."""

import numpy as np

from cosim.arrays import Array, Bools, Floats, Ints
from cosim.metering.miswiring import SIGNED_KINDS
from cosim.options.metering import FaultOptions


class Faults(FaultOptions):
    def corrupt(
        self,
        values: Floats,
        sigmas: Floats,
        kinds: Array,
        partner: Ints,
        rng: np.random.Generator,
        stuck: tuple[Floats, np.random.Generator] | None = None,
    ) -> tuple[Floats, Bools]:
        """A day's readings, steps by channels, as they arrive; and which were corrupted.

        For a later part of the day, `stuck` has its first readings, and `rng` as it was then.
        """
        first, lots = stuck if stuck and self.gross_kind == "stuck" else (values[:1], rng)
        chosen = self._choose(values.shape, kinds, partner, lots)
        signs = rng.choice([-1.0, 1.0], values.shape)
        wrong = {
            "offset": values + signs * self.gross_size * sigmas,
            "reversed": -values,
            "stuck": first,
        }[self.gross_kind]
        is_lost = rng.random(values.shape) < self.dropout
        return np.where(is_lost, np.nan, np.where(chosen, wrong, values)), chosen & ~is_lost

    def reported_settings(self, actual: Floats, before: Floats, rng: np.random.Generator) -> Floats:
        """Steps by devices. A stale device repeats its last report."""
        reported = np.vstack([before, actual])
        for hour, is_stale in enumerate(rng.random(actual.shape) < self.stale_taps, start=1):
            reported[hour, is_stale] = reported[hour - 1, is_stale]
        return reported[1:]

    def _choose(
        self, shape: tuple[int, ...], kinds: Array, partner: Ints, rng: np.random.Generator
    ) -> Bools:
        # A meter sticks for the whole day; other errors are drawn anew each step.
        lots = rng.random((1 if self.gross_kind == "stuck" else shape[0], shape[1]))
        eligible = np.ones(shape[1], dtype=bool)
        if self.gross_kind == "reversed":
            # A reversed current transformer turns both halves of a pair, and no voltage.
            eligible = np.isin(kinds, SIGNED_KINDS)
            lots = np.where(eligible, lots[:, np.minimum(partner, np.arange(shape[1]))], np.inf)
        if self.gross_count:
            cut = np.array([np.unique(row)[: self.gross_count][-1] for row in lots])
            chosen = (lots <= cut[:, None]) & eligible
        else:
            chosen = lots * eligible.mean() < self.gross_rate if eligible.any() else lots < 0
        return np.broadcast_to(chosen, shape)
