"""The feeder's own shapes, as plain points."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.options.timing import STEP_COUNTS

MOST_STEPS_AN_HOUR = 60
"""Unless a resolution below an hour is asked for."""


@dataclass(frozen=True, eq=False)
class Shape:
    """It repeats when it runs out."""

    name: str
    active: Floats
    reactive: Floats | None
    is_actual: bool
    """Whether it holds kW and kvar, not multipliers."""
    interval_h: float = 1.0
    times_h: Floats | None = None
    """Each point's own time, where there is no interval."""

    @cached_property
    def varies(self) -> bool:
        return bool(np.ptp(self.active) or (self.reactive is not None and np.ptp(self.reactive)))

    @property
    def span_h(self) -> float:
        if self.times_h is None:
            return self.interval_h * len(self.active)
        return float(self.times_h[-1]) or 1.0

    @property
    def step_h(self) -> float:
        """The shortest time between two points."""
        if self.times_h is None:
            return self.interval_h
        gaps = np.diff(self.times_h)
        return float(gaps[gaps > 0].min(initial=self.span_h))

    def hourly(self, hours: Ints) -> Complexes:
        """The mean of each of these hours, for draws and pseudo-readings, never for a replay."""
        count = steps_an_hour([self]) if self.varies else 1
        means: Complexes = self.at(hours[..., None] + np.arange(1, count + 1) / count).mean(axis=-1)
        return means

    def at(self, times_h: Floats) -> Complexes:
        """As the engine reads it at these hours of the year. Its kvar is the imaginary part."""
        points = self.points
        if self.times_h is None:
            places: Ints = np.rint(times_h / self.interval_h).astype(int) - 1
            return points.take(places % len(points))
        within = np.where(times_h > self.span_h, times_h % self.span_h, times_h)
        values: Complexes = np.interp(within, self.times_h, points)
        return values

    @cached_property
    def points(self) -> Complexes:
        return self.active + 1j * (0 if self.reactive is None else self.reactive)

    @cached_property
    def bounds(self) -> Floats:
        """Its lowest P and Q, and its highest."""
        parts = self.points[:, None].view(float)
        return np.array([parts.min(axis=0), parts.max(axis=0)])

    def is_like(self, other: "Shape") -> bool:
        return self is other or all(
            np.array_equal(np.array(getattr(self, part)), np.array(getattr(other, part)))
            for part in ("active", "reactive", "interval_h", "times_h")
        )


def steps_an_hour(shapes: Iterable[Shape], asked: int = 1) -> int:
    """The fewest steps of whole seconds that meet every point of these shapes, or come nearest.

    They divide the steps that are `asked` for.
    """
    counts = [n for n in STEP_COUNTS if not n % asked and (asked > 1 or n <= MOST_STEPS_AN_HOUR)]
    steps_h = np.array([shape.step_h for shape in shapes if shape.step_h * asked < 0.99])
    fine_enough = [n for n in counts if (steps_h * n > 0.99).all()] or counts[-1:]
    exact = (n for n in fine_enough if np.allclose(steps_h * n, np.rint(steps_h * n), rtol=0.01))
    return next(exact, fine_enough[0])
