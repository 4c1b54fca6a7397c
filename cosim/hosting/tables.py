"""The tables and figures of a hosting-capacity study, from what its work units found."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.hosting.baseline import Baseline
from cosim.hosting.places import KINDS, NO_LIMIT
from cosim.hosting.scenario import Aims

_LIMIT_COLUMNS = ["bus", "capacity_kw", "limited_by", "limited_at"]


def bus_table(rows: pd.DataFrame, times: pd.DatetimeIndex) -> pd.DataFrame:
    hours = rows["limited_on"]
    return rows.assign(limited_on=pd.Series(times[hours]).where(hours >= 0))


def sample_table(years: Sequence[pd.DataFrame]) -> pd.DataFrame:
    numbered = (rows.assign(sample=number) for number, rows in enumerate(years, start=1))
    return pd.concat(numbered)[["sample", *_LIMIT_COLUMNS]]


def with_gains(buses: pd.DataFrame) -> pd.DataFrame:
    """Each case's capacity less the first case's, at the same bus."""
    first = buses[buses["case"] == buses["case"].iloc[0]].set_index("bus")["capacity_kw"]
    return buses.assign(gain_kw=buses["capacity_kw"] - buses["bus"].map(first))


def with_spread(buses: pd.DataFrame, samples: pd.DataFrame) -> pd.DataFrame:
    spread = samples.groupby(["case", "bus"])["capacity_kw"].agg(["mean", "std", "min", "max"])
    return buses.join(spread.add_prefix("sampled_").add_suffix("_kw"), on=["case", "bus"])


def case_figures(rows: pd.DataFrame, baseline: Baseline, aims: Aims) -> dict[str, Any]:
    capacity = rows["capacity_kw"]
    return {
        "buses": len(rows),
        "capacity_kw": capacity.agg(["min", "median", "max"]).to_dict(),
        "buses_that_take_nothing": int((capacity == 0).sum()),
        "buses_with_no_limit": int((rows["limited_by"] == NO_LIMIT).sum()),
        "limited_by": rows["limited_by"].value_counts().to_dict(),
        "hours_before": dict(zip(KINDS, baseline.violated.sum(axis=0).tolist(), strict=True)),
        "failed_hours": int(np.count_nonzero(~baseline.course.is_solved)),
        "largest_tried_kw": aims.top_kw,
        "solved_hours": int(rows["solved_hours"].sum()),
    }
