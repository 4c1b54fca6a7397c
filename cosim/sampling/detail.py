"""What series do within the hour. It is kept at their own steps, and read at any.

A series is two real *channels*, its kW and then its kvar, as in the float view of a complex array.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import gcd, lcm
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.network.shapes import Shape
from cosim.sampling.interpolation import MARGIN, around, interpolated

_HOURS = 24


class _Block(NamedTuple):
    """The channels that have as many values an hour."""

    channels: Ints
    values: Floats
    """Days by intervals by channels. Each day has a margin, so that it can be read alone."""
    low: Floats
    high: Floats

    @classmethod
    def of(cls, channels: Ints, values: Floats, follows: Bools) -> "_Block":
        padded = np.pad(values, ((0, 0), (MARGIN, MARGIN), (0, 0)), "edge")
        days = np.flatnonzero(follows)
        padded[days, :MARGIN] = values[days - 1, -MARGIN:]
        padded[days - 1, -MARGIN:] = values[days, :MARGIN]
        return cls(channels, padded, values.min(axis=(0, 1)), values.max(axis=(0, 1)))

    @property
    def an_hour(self) -> int:
        return int(self.values.shape[1] - 2 * MARGIN) // _HOURS

    def at(self, day: int, hours: range, steps: int) -> Floats:
        own, common = self.an_hour, lcm(self.an_hour, steps)
        means = self.values[day, own * hours.start : own * hours.stop + 2 * MARGIN]
        if common == own:
            return _averaged(means[MARGIN:-MARGIN], own // steps)
        parts = range(common * len(hours))
        fine = interpolated(means, self.low, self.high, common // own, parts)
        return _averaged(fine, common // steps)


@dataclass(frozen=True, eq=False)
class Detail:
    """Of some days of some series."""

    calendar: Ints
    """Each day's place in the year, at which the `shapes` are read."""
    count: int
    """Of the series."""
    blocks: tuple[_Block, ...] = ()
    shapes: dict[int, Shape] = field(default_factory=dict)
    """By series. They repeat, so they are not written out."""

    @classmethod
    def of(
        cls, days: pd.DatetimeIndex, power: Complexes, fine: Mapping[int, Floats] | None = None
    ) -> "Detail":
        """`fine` has hours by steps for some channels. An hour of NaN there is interpolated."""
        hourly, follows = np.ascontiguousarray(power).view(float), follow_on(days)
        by_count, fine = defaultdict(list), fine or {}
        for channel in range(hourly.shape[-1]):
            if channel in fine or hourly[..., channel].any():
                by_count[fine[channel].shape[1] if channel in fine else 1].append(channel)
        blocks = []
        for count, channels in by_count.items():
            block = _Block.of(np.array(channels), hourly[..., channels], follows)
            if count > 1:
                values = np.stack([fine[each].reshape(len(days), -1) for each in channels], axis=-1)
                for day in np.flatnonzero(np.isnan(values).any(axis=(1, 2))).tolist():
                    smooth = block.at(day, range(_HOURS), count)
                    values[day] = np.where(np.isnan(values[day]), smooth, values[day])
                block = _Block.of(block.channels, values, follows)
            blocks.append(block)
        return cls(days.day_of_year.to_numpy().astype(int) - 1, power.shape[-1], tuple(blocks))

    @property
    def values_an_hour(self) -> Ints:
        """By channel."""
        counts = np.ones(2 * self.count, dtype=int)
        for block in self.blocks:
            counts[block.channels] = block.an_hour
        for series, shape in self.shapes.items():
            counts[2 * series : 2 * series + 2] = max(round(1 / shape.step_h), 1)
        return counts

    @property
    def bounds(self) -> Floats:
        """The lowest values by channel, and the highest, on all the days that there ever were."""
        bounds = np.zeros((2, 2 * self.count))
        for block in self.blocks:
            bounds[:, block.channels] = block.low, block.high
        for series, shape in self.shapes.items():
            bounds[:, 2 * series : 2 * series + 2] = shape.bounds
        return bounds

    def at(self, day: int, hours: range, steps: int) -> Complexes:
        """Steps by series, for some hours of a day, each of so many steps."""
        values = np.zeros((len(hours) * steps, 2 * self.count))
        for block in self.blocks:
            values[:, block.channels] = block.at(day, hours, steps)
        first = _HOURS * int(self.calendar[day]) + hours.start
        for series, shape in self.shapes.items():
            values[:, 2 * series : 2 * series + 2] = _of_shape(shape, first, len(hours), steps)
        return values.view(complex)

    def by_day(self, steps: int) -> Iterator[Complexes]:
        return (self.at(day, range(_HOURS), steps) for day in range(len(self.calendar)))

    def on_days(self, days: slice | Ints | Bools) -> "Detail":
        blocks = tuple(block._replace(values=block.values[days]) for block in self.blocks)
        return replace(self, calendar=self.calendar[days], blocks=blocks)

    def with_shapes(self, series: Collection[int]) -> "Detail":
        """The other shapes then read as 0, and cost nothing."""
        return replace(self, shapes={n: each for n, each in self.shapes.items() if n in series})

    def joined(self, other: "Detail") -> "Detail":
        moved = (each._replace(channels=each.channels + 2 * self.count) for each in other.blocks)
        shapes = self.shapes | {self.count + n: shape for n, shape in other.shapes.items()}
        return Detail(self.calendar, self.count + other.count, (*self.blocks, *moved), shapes)


@dataclass(frozen=True, eq=False)
class BorrowedDetail:
    """Of drawn days: their own hours, with the swings of the real days that they take after."""

    real: Detail
    drawn: Detail
    change: Detail
    """From the real hours to the drawn ones."""

    @classmethod
    def of(
        cls, days: pd.DatetimeIndex, drawn: Complexes, real: Complexes, detail: Detail
    ) -> "BorrowedDetail":
        return cls(detail, Detail.of(days, drawn), Detail.of(days, drawn - real))

    def at(self, day: int, hours: range, steps: int) -> Complexes:
        """As `Detail.at`."""
        smooth, real, change = (
            each.at(day, hours, steps).view(float).reshape(len(hours), steps, -1)
            for each in (self.drawn, self.real, self.change)
        )
        means, (low, high) = self.drawn.at(day, hours, 1).view(float), self.real.bounds
        low = np.where((means >= 0) & (real.min(axis=1) >= 0), np.maximum(low, 0), low)
        high = np.where((means <= 0) & (real.max(axis=1) <= 0), np.minimum(high, 0), high)
        swinging = around(means, real + change, low, high)
        values = np.where(self.real.values_an_hour > 1, swinging, smooth)
        return values.reshape(len(hours) * steps, -1).view(complex)

    def with_shapes(self, series: Collection[int]) -> "BorrowedDetail":
        return replace(self, real=self.real.with_shapes(series))


def follow_on(days: pd.DatetimeIndex) -> Bools:
    """Whether each day comes directly after the one before it."""
    return np.append(False, np.diff(days.to_numpy()) == np.timedelta64(1, "D"))


def _of_shape(shape: Shape, first_hour: int, hours: int, steps: int) -> Floats:
    """Steps by P and Q. A point is the mean of the interval that ends at its time."""
    seconds, step = round(3600 * shape.interval_h), 3600 // steps
    if not seconds:
        ends = first_hour + np.arange(1, hours * steps + 1) / steps
        return shape.at(ends)[:, None].view(float)
    part = gcd(seconds, step)
    first, skipped = divmod(3600 * first_hour, seconds)
    places = np.arange(first - MARGIN, first + -(-(skipped + 3600 * hours) // seconds) + MARGIN)
    means = shape.points.take(places, mode="wrap")[:, None].view(float)
    if part == seconds:
        return _averaged(means[MARGIN:-MARGIN], step // part)
    parts, (low, high) = range(skipped // part, (skipped + 3600 * hours) // part), shape.bounds
    return _averaged(interpolated(means, low, high, seconds // part, parts), step // part)


def _averaged(values: Floats, count: int) -> Floats:
    return values if count == 1 else values.reshape(-1, count, values.shape[1]).mean(axis=1)
