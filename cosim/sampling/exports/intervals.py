"""Give each reading its interval of time, and take the mean over each hour. Times are in ms."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from cosim.arrays import Bools, Floats, Ints
from cosim.options.timing import STEP_COUNTS

HOUR = 3_600_000
DAY = 24 * HOUR

_PARTS_OF_SIXTY = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_STEPS = np.concatenate([1000 * _PARTS_OF_SIXTY, 60_000 * _PARTS_OF_SIXTY, [HOUR]])
_RUN = 6
"""A spacing that occurs this many times in a row is the meter's step, and not a run of gaps."""
_LONGEST_IRREGULAR = 3 * HOUR
_INCLUSIVE_ENDS = (1, 1000, 60_000)
"""00:59 and 00:59:59 both close the hour."""


class TooCoarseError(ValueError):
    def __init__(self, step: float) -> None:
        super().__init__(f"a row every {step / HOUR:.3g} hours")


class Intervals(NamedTuple):
    starts: Ints
    lengths: Ints | int
    values: Floats
    step: int
    """The usual one."""
    is_aligned: bool
    """Whether each lies within one hour."""
    is_irregular: bool = False
    strays: int = 0
    """How many readings were left out, as they fit no interval."""

    def as_power(self) -> "Intervals":
        """From the energy of each."""
        return self._replace(values=self.values * (HOUR / self.lengths))


def intervals_of(times: Ints, values: Floats, is_energy: bool, are_ends: bool) -> Intervals:
    """The times rise, and at least one value is not NaN."""
    is_known = ~np.isnan(values)
    known, read = (times, values) if is_known.all() else (times[is_known], values[is_known])
    gaps = np.diff(known)
    if step := _steady_step(known, gaps):
        return Intervals(known - step if are_ends else known, step, read, step, True)
    if not len(gaps):
        return Intervals((known - are_ends) // HOUR * HOUR, HOUR, read, HOUR, True)
    rounded = _rounded(gaps)
    usual = _commonest(rounded)
    steps = _established(rounded, usual)
    if not len(steps) and usual > HOUR and np.mean(np.abs(gaps / usual - 1) < 0.05) > 0.5:
        raise TooCoarseError(usual)
    is_step = np.isin(rounded, steps)
    in_use = np.minimum(gaps, _LONGEST_IRREGULAR if is_energy else DAY)
    # Rows that are logged on change come in bursts, which cover little of the time.
    covers = gaps[is_step].sum() >= 0.6 * in_use[gaps <= DAY].sum()
    if is_step.mean() < 0.5 or not (is_energy or covers):
        return _irregular(*((known, read) if is_energy else (times, values)), is_energy, are_ends)
    grid = int(np.gcd.reduce(steps))
    slots, is_on_grid, closes = _slots(known, grid)
    is_aligned = is_on_grid.all() or (is_energy and is_on_grid.mean() > 0.9)
    if is_aligned:
        is_on_grid[1:] &= ~(is_on_grid[:-1] & (slots[1:] == slots[:-1]))
        known, read, are_ends = slots[is_on_grid], read[is_on_grid], are_ends or closes
    lengths = _lengths(known[::-1] * -1, steps)[::-1] if are_ends else _lengths(known, steps)
    if not is_energy:
        lengths[lengths == 0] = steps.max()
    is_kept = lengths > 0
    starts = known - lengths * are_ends
    strays = int(is_known.sum() - is_kept.sum())
    step = usual if usual in steps else grid
    is_aligned = is_aligned and not (starts[is_kept] % lengths[is_kept]).any()
    return Intervals(
        starts[is_kept], lengths[is_kept], read[is_kept], step, is_aligned, False, strays
    )


def hourly_means(intervals: Intervals, hours: int) -> tuple[Floats, float]:
    """NaN for an hour with no reading. Also how many hours the other ones lack, in all."""
    starts, lengths, values, step = intervals[:4]
    if isinstance(lengths, int) and lengths >= 60_000:
        first, last, an_hour = int(starts[0]) // step, int(starts[-1]) // step, HOUR // step
        slots = np.full(hours * an_hour, np.nan)
        slots[slice(first, last + 1) if last - first < len(values) else starts // step] = values
        if an_hour == 1:
            return slots, 0.0
        means = slots.reshape(-1, an_hour).mean(axis=1)
        if an_hour * np.count_nonzero(~np.isnan(means)) == len(values):
            return means, 0.0
    shares = np.broadcast_to(lengths / HOUR, starts.shape)
    totals, covered = (
        np.bincount(starts // HOUR, amounts, hours)
        if intervals.is_aligned
        else spread(starts, lengths, amounts, hours)
        for amounts in (values * shares, shares)
    )
    is_read = covered > 1e-4
    means = np.divide(totals, covered, out=np.full(hours, np.nan), where=is_read)
    return means, float(np.clip(1 - covered[is_read], 0, 1).sum().round(6))


def steps_to_keep(intervals: Intervals, most: int) -> int:
    """How many values an hour hold the detail of these readings, up to the `most` of any use."""
    short = 1.08 * np.quantile(intervals.lengths, 0.05)
    if intervals.is_irregular:  # a value may change at any moment
        short /= 10
    return min(next((count for count in STEP_COUNTS if HOUR / count <= short), most), most)


def step_means(intervals: Intervals, hourly: Floats, count: int) -> Floats:
    """Hours by `count` steps. The time that an hour lacks takes its mean, so its energy stays.

    NaN for an hour that no shorter interval tells of.
    """
    starts, lengths, values = intervals[:3]
    step, size = HOUR // count, count * len(hourly)
    shares = np.broadcast_to(lengths / step, starts.shape)
    is_aligned = (starts % step + lengths <= step).all()
    totals, covered = (
        np.bincount(starts // step, amounts, size)
        if is_aligned
        else spread(starts, lengths, amounts, size, step)
        for amounts in (values * shares, shares)
    )
    lacking = np.where(covered > 1 - 1e-6, 0, 1 - covered).reshape(-1, count)
    means: Floats = totals.reshape(-1, count) + lacking * hourly[:, None]
    means[lacking.min(axis=1) > 1 - 1e-6] = np.nan
    if not intervals.is_irregular and np.max(lengths) > 0.9 * HOUR:
        long = np.where(lengths > 0.9 * HOUR, shares / count, 0)
        means[spread(starts, lengths, long, len(hourly)) > 0.9] = np.nan
    return means


def spread(
    starts: Ints, lengths: Ints | int, amounts: Floats, count: int, step: int = HOUR
) -> Floats:
    """Each of `count` steps' part of amounts that are spread evenly over their intervals."""
    sums = np.append(0, np.cumsum(amounts))
    edges = np.column_stack([starts, starts + lengths]).ravel()
    running = np.column_stack([sums[:-1], sums[1:]]).ravel()
    parts: Floats = np.diff(np.interp(step * np.arange(count + 1), edges, running))
    return parts


def _steady_step(times: Ints, gaps: Ints) -> int:
    """The step of readings that are on the dot, and have few gaps. Else 0."""
    step = int(gaps.min(initial=DAY))
    if HOUR % step or times[0] % step:
        return 0
    others = np.flatnonzero(gaps != step)
    is_changed = (others[_RUN - 1 :] - others[: 1 - _RUN] == _RUN - 1).any()
    return 0 if 10 * len(others) > len(gaps) or is_changed or (gaps[others] % step).any() else step


def _rounded(gaps: Ints) -> Ints:
    """To a usual step, where a gap is within a few per cent of one."""
    nearest = _STEPS[np.searchsorted((_STEPS[1:] + _STEPS[:-1]) / 2, gaps)]
    rounded: Ints = np.where(np.abs(gaps - nearest) <= 0.08 * nearest, nearest, gaps)
    return rounded


def _commonest(gaps: Ints) -> int:
    distinct, counts = np.unique(gaps, return_counts=True)
    return int(distinct[counts.argmax()])


def _established(gaps: Ints, usual: int) -> Ints:
    starts = np.flatnonzero(np.diff(gaps, prepend=0))
    lasting = gaps[starts[np.diff(starts, append=len(gaps)) >= min(_RUN, len(gaps))]]
    most = [usual] * (2 * int((gaps == usual).sum()) > len(gaps))
    steps: Ints = np.intersect1d([*lasting, *most], _STEPS).astype(int)
    return steps


def _slots(times: Ints, grid: int) -> tuple[Ints, Bools, bool]:
    """The grid's time for each, whether it is near that, and whether they are inclusive ends.

    A steady lag, such as ten minutes past every hour, is dropped.
    """
    turn = np.angle(np.exp(2j * np.pi * (times % grid) / grid).mean()) / (2 * np.pi)
    offsets = (times - int(turn * grid) + grid // 2) % grid - grid // 2
    lag = int(turn * grid) + int(np.median(offsets))
    errors = (times - lag + grid // 2) % grid - grid // 2
    nearness = min(0.1 * grid, 120_000)
    closes = -lag in _INCLUSIVE_ENDS and -lag <= nearness and not errors.any()
    slots = times - errors - (lag if lag >= -nearness else lag + grid)
    return slots, np.abs(errors) <= nearness, closes


def _lengths(starts: Ints, steps: Ints) -> Ints:
    """Each reading lasts until the next, or for one local step. 0 where steps exceed an hour."""
    gaps = _rounded(np.diff(starts))
    padded = np.pad(gaps, (_RUN, _RUN))
    shortest = minimum_filter1d(padded, _RUN, origin=-(_RUN // 2))
    around = np.maximum(shortest[: len(starts)], shortest[_RUN:][: len(starts)])
    local = np.where(np.isin(around, steps), around, steps.min())
    until_next = np.append(np.diff(starts), HOUR)
    is_jitter = np.abs(until_next - local) <= 0.08 * local
    lengths: Ints = np.where(is_jitter, until_next, np.minimum(until_next, local))
    lengths[around > HOUR] = 0
    return lengths


def _irregular(times: Ints, values: Floats, is_energy: bool, are_ends: bool) -> Intervals:
    """A power holds until the next row, which may be empty. An energy is spread until then."""
    gaps = np.diff(times)
    usual = int(np.median(gaps))
    longest = _LONGEST_IRREGULAR if is_energy else max(DAY, 4 * int(np.quantile(gaps, 0.95)))
    spare = usual if is_energy else (times[0] - 1 if are_ends else -times[-1] - 1) % HOUR + 1
    lengths = np.append(spare, gaps) if are_ends else np.append(gaps, spare)
    is_kept = ~np.isnan(values) & (lengths <= longest)
    starts, strays = times - lengths * are_ends, int((lengths > longest).sum())
    return Intervals(starts[is_kept], lengths[is_kept], values[is_kept], usual, False, True, strays)
