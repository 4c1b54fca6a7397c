"""Reports whose stamps differ, gathered into one snapshot for each window of time."""

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Ints
from cosim.errors import counted, require
from cosim.metering.channels import SETTING_KINDS
from cosim.metering.reports import Reports
from cosim.metering.stamps import Timeline
from cosim.tables.times import Times

SECOND = 10**9
_MINUTE = 60 * SECOND
_MOST_CELLS = 1 << 24


class Windows:
    """Each snapshot stands for the moment by which every channel of its window has reported.

    So fast meters are read when the slow ones are, and not at the far end of the window.
    """

    def __init__(self, reports: Reports, seconds: float) -> None:
        require(
            reports.timeline.is_dated,
            f"{reports.name} needs dates and times, such as 2024-01-31 13:00:05, for --window.",
        )
        self.instants, length = reports.timeline.nanoseconds(), round(seconds * SECOND)
        """Of each stamp, in nanoseconds."""
        numbers, offset = _numbered(reports, self.instants, length)
        distinct, first_stamps, window = np.unique(numbers, return_index=True, return_inverse=True)
        has_value = ~np.isnan(reports.values)
        self.by_channel = _by_channel(reports, has_value)
        """Each channel's reports in order of time: good and bad ones, but no empty ones."""
        moments, is_read = np.zeros(len(distinct), int), np.zeros(len(distinct), bool)
        for own, is_setting in zip(self.by_channel, reports.is_of(SETTING_KINDS), strict=True):
            good = reports.stamp[own[has_value[own]]]
            windows, firsts = np.unique(window[good], return_index=True)
            moments[windows] = np.maximum(moments[windows], good[firsts])
            is_read[windows] |= not is_setting
        require(bool(is_read.any()), f"{reports.name} has no good value of any meter.")
        self.first_stamps, self.moments = first_stamps[is_read], moments[is_read]
        """For each snapshot, as places among the stamps."""
        starts = distinct[is_read] * length + offset
        self.timeline = _labelled(reports.timeline, starts, self.first_stamps)
        stamps, snapshots = counted(len(numbers), "time stamp"), counted(len(starts), "snapshot")
        note = f"The {stamps} of {reports.name} are grouped into {snapshots}."
        self.notes = [note] * (len(numbers) > 1)

    def latest(self, reports: Reports) -> Ints:
        """Snapshots by channels: the last report up to the snapshot's moment, or -1."""
        kind = np.int32 if len(reports) < 2**31 else np.int64
        rows = np.empty((len(self.moments), len(self.by_channel)), kind)
        for column, own in enumerate(self.by_channel):
            passed = np.searchsorted(reports.stamp[own], self.moments, side="right")
            rows[:, column] = np.append(-1, own)[passed]
        return rows


def check_stamps(reports: Reports) -> list[str]:
    """Without a window: refuse scans that are split over several stamps, or note a few such.

    Their sign is two stamps close together with no channel in common. Fast meters, and meters
    that miss a reading now and then, repeat channels from one stamp to the next.
    """
    timeline, width = reports.timeline, len(reports.channels)
    count = min(len(timeline.times), max(_MOST_CELLS // width, 2))
    if count == 1 or not timeline.is_dated or len(reports) == len(timeline.times) * width:
        return []
    is_named = np.zeros((count, width), bool)
    early = slice(None) if count == len(timeline.times) else reports.stamp < count
    is_named[reports.stamp[early], reports.channel[early]] = True
    kept = np.flatnonzero(is_named.any(axis=1))
    if len(kept) < 2:
        return []
    is_named, gaps = is_named[kept], np.diff(timeline.nanoseconds()[kept])
    is_close = (gaps < _MINUTE) | ((gaps <= 5 * _MINUTE) & (3 * gaps < gaps.max()))
    is_split = is_close & ~(is_named[1:] & is_named[:-1]).any(axis=1)
    is_rule = 3 * is_split.sum() >= len(gaps)
    if not is_rule:
        is_split &= 2 * gaps <= np.median(gaps)
    if not is_split.any():
        return []
    pair = kept[np.argmax(is_split) :][:2]
    first, second = timeline.clock[pair]
    finding = f"{first} and {second} are the times of different meters, and look like one scan"
    remedy = "Give --window=1min, or another length, to take the rows of each window together."
    if is_rule:
        raise reports.error(np.argmax(reports.stamp == pair[1]), f"{finding}. {remedy}")
    cases = counted(int(is_split.sum()), "such pair")
    return [
        f"In {reports.name}, {finding}. The table has {cases}, and each time is estimated as a "
        f"separate snapshot. {remedy}"
    ]


def _by_channel(reports: Reports, has_value: Bools) -> list[Ints]:
    said = np.flatnonzero(has_value if reports.is_bad is None else has_value | reports.is_bad)
    channel = reports.channel[said]
    order = said[np.lexsort((reports.stamp[said], channel))]
    return np.split(order, np.bincount(channel, minlength=len(reports.channels)).cumsum()[:-1])


def _numbered(reports: Reports, instants: Ints, length: int) -> tuple[Ints, int]:
    """Each stamp's window, and how far after a round time the windows' own times lie."""

    def values_kept(numbers: Ints) -> int:
        return len(pd.unique(numbers[reports.stamp] * len(reports.channels) + reports.channel))

    numbers, offset = _by_pause(instants, length) or (_by_scan(instants, length), 0)
    # A slow scan may have its longest pause inside itself. The bare clock then keeps it whole.
    by_clock = instants // length
    is_fewer = np.count_nonzero(np.diff(by_clock)) < np.count_nonzero(np.diff(numbers))
    is_better = is_fewer and values_kept(by_clock) >= values_kept(numbers)
    return (by_clock, 0) if is_better else (numbers, offset)


def _by_scan(instants: Ints, length: int) -> Ints:
    """By the clock, but a short scan that runs over into the next window goes there whole."""
    firsts = np.flatnonzero(4 * np.diff(instants, prepend=instants[0] - length) > length)
    counts = np.diff(firsts, append=len(instants))
    starts, ends = instants[firsts].repeat(counts), instants[firsts + counts - 1].repeat(counts)
    numbers: Ints = np.where(2 * (ends - starts) < length, ends, instants) // length
    return numbers


def _by_pause(instants: Ints, length: int) -> tuple[Ints, int] | None:
    """If the scans keep to one part of the window, it is cut in the pause between them."""
    phases = np.unique(instants % length)
    pauses = np.diff(phases, append=phases[0] + length)
    widest = int(np.argmax(pauses))
    if pauses[widest] <= max(length / 4, 1.5 * np.delete(pauses, widest).max(initial=0)):
        return None
    start, span = int(phases[(widest + 1) % len(phases)]), length - int(pauses[widest])
    numbers = (instants - start) // length
    if 4 * (length - start - span) < length and 2 * start > length - span:
        return numbers + 1, 0
    return numbers, start if 4 * start > length else 0


def _labelled(stamps: Timeline, starts: Ints, first_stamps: Ints) -> Timeline:
    clock = pd.DatetimeIndex(starts.astype("M8[ns]")).as_unit(stamps.clock.unit)
    if (offsets := stamps.utc_offset) is None:
        return Timeline.of(Times(clock))
    return Timeline.of(Times(clock + (offsets[first_stamps] - offsets[0]), offsets[first_stamps]))
