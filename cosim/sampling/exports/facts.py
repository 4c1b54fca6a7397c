"""A history's series as tables, for a user to check before a long run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import some
from cosim.sampling.exports.survey import Series, Survey
from cosim.sampling.history import HOURS, time_stamps

ALL_SERIES = ""
_MOST_IN_THE_CALENDAR = 4


def series_table(survey: Survey, driven: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """`driven` has the elements of each series that drives any."""
    rows = [_facts(survey, each, driven.get(each.active.name, ())) for each in survey.series]
    table = pd.DataFrame(rows)
    table["peak_time"] = time_stamps(survey.days)[table["peak_time"]]
    return table.astype(dict.fromkeys(("first", "last"), survey.days.dtype))


def calendar_table(survey: Survey, series: pd.DataFrame) -> pd.DataFrame:
    """Every hour of the largest series, and of the sum of those in kW where there are more."""
    used = [index for index, each in enumerate(survey.series) if each.is_used]
    sizes = series["energy_kwh"].abs().fillna(series["peak"].abs()).iloc[used]
    largest = sorted(sizes.nlargest(_MOST_IN_THE_CALENDAR).index)
    groups = {series["series"][index]: [survey.series[index]] for index in largest}
    summed = [each for each in survey.series if each.is_used and not each.active.question]
    if len(used) > len(largest) and summed:
        groups = {ALL_SERIES: summed} | groups
    times, frames = time_stamps(survey.days), []
    for name, members in groups.items():
        total, filled = np.zeros((2, HOURS * len(survey.span)))
        for each in members:
            total += each.active.trace.values
            if each.is_filled is not None:
                filled += each.is_filled
        shares = 100 * survey.kept(filled).ravel() / len(members)
        columns = {"time": times, "value": survey.kept(total).ravel(), "filled_pct": shares}
        frames.append(pd.DataFrame({"series": name} | columns))
    return pd.concat(frames, ignore_index=True)


def _facts(survey: Survey, series: Series, elements: Sequence[str]) -> dict[str, Any]:
    part = series.active
    values = survey.kept(part.trace.values).ravel()
    peak = int(values.argmax())
    filled = 0 if series.is_filled is None else np.count_nonzero(survey.kept(series.is_filled))
    is_kw = not part.question
    return {
        "series": part.name,
        "file": part.file,
        "unit": part.unit,
        "step_minutes": np.nan if part.trace.is_irregular else part.trace.step_s / 60,
        "first": series.span[0],
        "last": series.span[1],
        "energy_kwh": values.sum() if is_kw else np.nan,
        "peak": values[peak],
        "peak_unit": "kW" if is_kw else part.quantity if part.quantity in ("A", "kVA") else "",
        "peak_time": peak,
        "filled_pct": 100 * min(filled + part.trace.hours_lacking, len(values)) / len(values),
        "has_kvar": series.reactive is not None,
        "drives": some(elements, 3),
    }
