"""What a report shows of the large tables, found without holding any of them whole."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing

import numpy as np
import pandas as pd

from cosim.report.words import Summary, Tables, node_names
from cosim.tables.stored import in_parts

RESIDUAL_EDGES = np.linspace(-8, 8, 65)

_WORST_READINGS = 10
_MOST_SNAPSHOTS_DRAWN = 2000
_DEVICE = ["element", "kind", "value"]


class Voltages:
    """Of an estimate's state, without its neutrals and the nodes that are switched out."""

    def __init__(self, summary: Summary, tables: Tables) -> None:
        self.lowest_pu = self.highest_pu = self.vaguest_pu = np.nan
        self.vaguest_node = ""
        """Empty if there are no deviations."""
        self.lowest_snapshot = pd.DataFrame()
        self.std_by_bus = pd.Series(dtype=float)
        self.dead: set[str] = set()
        for state in _whole_snapshots(tables):
            if (is_dead := state["v_pu"] == 0).any():
                self.dead.update(node_names(state[is_dead].drop_duplicates(["bus", "phase"])))
                state = state[~is_dead]
            if summary["neutrals"]:
                state = state[~_is_among(state, summary["neutrals"])]
            if state["v_pu"].count():
                self._add(state)

    def _add(self, state: pd.DataFrame) -> None:
        self.highest_pu = np.fmax(self.highest_pu, state["v_pu"].max())
        lowest = state.loc[state["v_pu"].idxmin()]
        if not lowest["v_pu"] >= self.lowest_pu:
            self.lowest_pu = lowest["v_pu"]
            self.lowest_snapshot = state[state["time"] == lowest["time"]]
        if not state["v_std_pu"].count():
            return
        if not state["v_std_pu"].max() <= self.vaguest_pu:
            vaguest = state.loc[[state["v_std_pu"].idxmax()]]
            self.vaguest_pu = vaguest["v_std_pu"].iloc[0]
            self.vaguest_node = node_names(vaguest).iloc[0]
        by_bus = state.groupby("bus")["v_std_pu"].max()
        self.std_by_bus = np.fmax(*by_bus.align(self.std_by_bus))


class Residuals:
    """The normalised ones, counted between `RESIDUAL_EDGES`, and the readings that fit worst."""

    def __init__(self, tables: Tables) -> None:
        self.used, self.rejected = np.zeros((2, len(RESIDUAL_EDGES) - 1), dtype=int)
        self.worst = pd.DataFrame()
        for part in in_parts(tables, "residuals"):
            sizes = part["normalized"].dropna()
            if not len(sizes):
                continue
            is_rejected = part["rejected"][part["normalized"].notna()]
            for counts, values in (
                (self.used, sizes[~is_rejected]),
                (self.rejected, sizes[is_rejected]),
            ):
                counts += np.histogram(values.clip(-7.99, 7.99), RESIDUAL_EDGES)[0]
            worst = [self.worst] * bool(len(self.worst)) + [_worst(part)]
            self.worst = _worst(pd.concat(worst, ignore_index=True))


class Settings:
    """The taps that are not reported, and the devices that are open unawares or misreported."""

    def __init__(self, tables: Tables) -> None:
        times = tables["snapshots"]["time"]
        self.stride = len(times) // _MOST_SNAPSHOTS_DRAWN + 1
        # Of hourly snapshots, every hour of the day is still drawn.
        while self.stride > 1 and np.gcd(self.stride, 24) > 1:
            self.stride += 1
        taps, sums = [], []
        for part in in_parts(tables, "settings"):
            is_tap, is_unreported = part["kind"] == "tap", part["reported"].isna()
            taps.append(part[is_tap & is_unreported & part["time"].isin(times[:: self.stride])])
            is_found = (part["value"] - part["reported"]).abs() > 0.004
            is_found |= is_unreported & ~is_tap & (part["value"] == 0)
            found = part[is_found].groupby(_DEVICE, as_index=False, sort=False)
            sums.append(
                found.agg(first=("time", "first"), count=("time", "size"), p=("probability", "sum"))
            )
        self.taps = _joined(taps)
        found = _joined(sums).groupby(_DEVICE, as_index=False, sort=False)
        totals = found.agg({"first": "first", "count": "sum", "p": "sum"})
        self.surprises = totals.assign(p=totals["p"] / totals["count"])


def rejected_places(tables: Tables) -> list[str]:
    """The kinds and places of the rejected readings, the most frequent first."""
    counts: Counter[str] = Counter()
    for part in in_parts(tables, "residuals", ["kind", "location", "rejected"]):
        rejected = part[part["rejected"]]
        counts.update(rejected["kind"] + " at " + rejected["location"])
    return [place for place, _ in counts.most_common()]


def beginning(tables: Tables, name: str, rows: int) -> pd.DataFrame:
    found = []
    with closing(in_parts(tables, name)) as parts:
        for part in parts:
            found.append(part.head(rows))
            if sum(map(len, found)) >= rows:
                break
    return _joined(found).head(rows)


def _whole_snapshots(tables: Tables) -> Iterator[pd.DataFrame]:
    """The state in parts that end where a snapshot does."""
    held = None
    for part in in_parts(tables, "state", ["time", "bus", "phase", "v_pu", "v_std_pu"]):
        if held is not None:
            is_open = held["time"] == part["time"].iloc[0]
            yield held[~is_open]
            part = _joined([held[is_open], part])
        held = part
    yield held


def _is_among(state: pd.DataFrame, names: list[str]) -> pd.Series:
    nodes = state.groupby(["bus", "phase"], sort=False).ngroup()
    is_named = node_names(state[~nodes.duplicated()]).isin(names)
    return pd.Series(is_named.to_numpy()[nodes], state.index)


def _worst(residuals: pd.DataFrame) -> pd.DataFrame:
    return residuals.loc[residuals["normalized"].dropna().abs().nlargest(_WORST_READINGS).index]


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
