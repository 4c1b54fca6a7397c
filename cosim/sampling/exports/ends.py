"""Whether a history's times mark the starts of their intervals or the ends."""

import re

import pandas as pd

from cosim.errors import InputError
from cosim.options.types import Stamps
from cosim.sampling.exports.layouts import Export

_HOUR = pd.Timedelta(hours=1)
_IN_MARGINS = re.compile(
    r"\b(hour|interval|period)s?[ -]ending\b|\bend of (the |each )?(interval|period|hour)"
)


def marks_ends(export: Export, option: Stamps | None) -> bool:
    """By the layout, the option, the headings, or else the times themselves. It adds a note."""
    clock, table = export.clock, export.table
    if clock.marks:
        if option:
            table.notes.append(
                f"{table.name} shows where its intervals start, so --stamps is not used for it."
            )
        return clock.marks == "end"
    if option or clock.is_said_to_start:
        return option == "end"
    runs_like = _whole_days(clock.times.clock)
    if clock.is_said_to_end or _IN_MARGINS.search(table.margins.lower()):
        if runs_like == "start":
            raise InputError(
                f"{table.name} says that its times are the ends of their intervals. But they run "
                f"from 00:00 to one step before midnight, as start times do. Give "
                f"--stamps=start or --stamps=end."
            )
        table.notes.append(f"{table.name}: each time is the end of its interval, as the file says.")
        return True
    is_utc_year = clock.times.utc_offset is not None and _whole_days(clock.times.utc) == "start"
    if runs_like != "end" or is_utc_year:
        return False
    table.notes.append(
        f"{table.name} begins one step after midnight and stops at midnight, so each time is "
        f"taken as the end of its interval. If it is the start, give --stamps=start."
    )
    return True


def _whole_days(times: pd.DatetimeIndex) -> Stamps | None:
    """Whether the times cover whole days if they are starts, or if they are ends, or neither."""
    minutes = times.round("min").unique().sort_values()
    if len(minutes) < 3:
        return None
    first, last = minutes[0], minutes[-1]
    opening, closing = minutes[1] - first, last - minutes[-2]
    if max(opening, closing) > _HOUR:
        return None
    if first == first.normalize() and (last + closing).normalize() == last + closing:
        return "start"
    return "end" if first - opening == first.normalize() and last == last.normalize() else None
