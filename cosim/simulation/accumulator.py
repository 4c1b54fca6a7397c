"""One case's indicators over all its samples, gathered as they arrive and laid out as tables."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from cosim.arrays import Array, Floats
from cosim.network.equipment import FAILURE_CAUSES
from cosim.sampling.seasons import Schedule
from cosim.simulation.histograms import quantile_bin, voltage_quantile
from cosim.simulation.indicators import TAPS_IN_USE, Indicators
from cosim.simulation.outcome import Outcome
from cosim.simulation.statistics import RunningStatistics

WORST_DAYS = 5
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_BOX = {"min": 0.0, "q1": 0.25, "median": 0.5, "q3": 0.75, "max": 1.0}


class Accumulator:
    """Only the totals are kept sample by sample, so memory stays flat however many there are."""

    def __init__(
        self,
        indicators: Indicators,
        ders: Sequence[str],
        replicate_size: int = 1,
        schedule: Schedule | None = None,
    ) -> None:
        self.count = 0
        self.statistics: dict[str, RunningStatistics] = defaultdict(
            partial(RunningStatistics, replicate_size, schedule)
        )
        self.totals: dict[str, list[float]] = defaultdict(list)
        self.audited: dict[int, dict[str, float]] = {}
        """By the sample's number from 1: its totals as OpenDSS solves it."""
        self.extremes: dict[str, Floats] = {}
        self._indicators = indicators
        self._regulators = [device for device in indicators.devices if device.kind == "tap"]
        self._banks = [device.branch for device in indicators.devices if device.kind == "steps"]
        self._ders = ders
        self._weeks = schedule.weeks if schedule else None
        self._histograms: dict[str, Floats] = {}
        self._worst_days: dict[str, Array] = {}
        self._failures: list[tuple[int, int, int, str]] = []

    def add(self, outcome: Outcome) -> None:
        for key, values in outcome.figures.items():
            scope, _, name = key.partition(".")
            if scope == "total":
                self.totals[name] += values.tolist()
            if scope == "total" or key in outcome.sums:
                self.statistics[key].add(values)
        for group, pick in ((outcome.lows, np.fmin), (outcome.highs, np.fmax)):
            for key, values in group.items():
                self.extremes[key] = pick(pick.reduce(values), self.extremes.get(key, np.nan))
        for key, counts in outcome.histograms.items():
            self._histograms[key] = counts + self._histograms.get(key, 0)
        for sample, hour in np.argwhere(outcome.hourly["failure"]).tolist():
            cause = FAILURE_CAUSES[int(outcome.hourly["failure"][sample, hour])]
            self._failures.append((self.count + sample + 1, hour // 24 + 1, hour % 24, cause))
        self._rank_days(outcome)
        self.count += len(outcome)

    def audit(self, added: Outcome, places: Sequence[int], truth: Outcome) -> None:
        """Pair some samples of the outcome that was added last with OpenDSS's own."""
        ours, theirs = added.figures, truth.figures
        for key, running in self.statistics.items():
            running.audit(theirs[key] - ours[key][places])
        for index, place in enumerate(places):
            totals = {name: float(theirs[f"total.{name}"][index]) for name in self.totals}
            self.audited[self.count - len(added) + place + 1] = totals

    def tables(self, with_margins: bool) -> dict[str, pd.DataFrame]:
        table = partial(self._table, with_margins=with_margins)
        buses, hours = list(self._indicators.service.buses), np.arange(24)
        regulators = [device.branch for device in self._regulators]
        windings = np.array([device.winding for device in self._regulators], dtype=int)
        bus_hours = table("bus_hour", bus=np.repeat(buses, 24), hour=np.tile(hours, len(buses)))
        is_out = bus_hours["undervoltage_hours"] + bus_hours["overvoltage_hours"] > 0
        duty = table(
            "capacitor_hour",
            element=np.repeat(np.array(self._banks, dtype=str), 24),
            hour=np.tile(hours, len(self._banks)),
        )
        on = duty.filter(like="on_hours").div(duty["solved_hours"], axis=0)
        on.columns = on.columns.str.replace("on_hours", "on_probability")
        # Of the taps that only a controller could move, those that none did are left out.
        is_used = self.extremes.get(TAPS_IN_USE, np.ones(len(regulators))) > 0
        return {
            "buses": table("bus", bus=buses).assign(**self._bands("bus")),
            "hours": table("hour", hour=hours).assign(**self._bands("hour")),
            "bus_hours": bus_hours[is_out],
            "branches": table("branch", element=self._indicators.rated_branches),
            "regulators": table("regulator", element=regulators, winding=windings)[is_used],
            "tap_hours": self._boxes("hour", hours)[is_used.repeat(24)],
            "tap_weekdays": self._boxes("weekday", np.array(WEEKDAYS))[is_used.repeat(7)],
            "capacitors": table("capacitor", element=self._banks),
            "capacitor_hours": duty[["element", "hour"]].join(on),
            "ders": table("der", element=list(self._ders)),
            "worst_days": pd.DataFrame(self._worst_days),
            "failures": pd.DataFrame(
                self._failures, columns=["sample", "day", "hour", "cause"]
            ).astype({"sample": int, "day": int, "hour": int}),
        }

    def _table(self, scope: str, with_margins: bool, **labels: Array | list[str]) -> pd.DataFrame:
        columns = {
            name: np.array(label, dtype=str) if isinstance(label, list) else label
            for name, label in labels.items()
        }
        for key, running in self.statistics.items():
            if key.startswith(scope + "."):
                name = key.partition(".")[2]
                columns[name] = running.mean
                if with_margins and name != "solved_hours":
                    columns[name + "_margin"] = running.margin
        for key, values in self.extremes.items():
            if key.startswith(scope + "."):
                columns[key.partition(".")[2]] = values
        return pd.DataFrame(columns)

    def _bands(self, scope: str) -> dict[str, Floats]:
        """Percentiles of the lowest and the highest voltage, of a bus or of the feeder."""
        extremes = self.extremes[f"{scope}.v_min_pu"], self.extremes[f"{scope}.v_max_pu"]
        return {
            name: voltage_quantile(self._histograms[f"{scope}.v_{side}_pu"], share, *extremes)
            for name, side, share in (
                ("v_low_p5_pu", "min", 0.05),
                ("v_low_median_pu", "min", 0.5),
                ("v_high_median_pu", "max", 0.5),
                ("v_high_p95_pu", "max", 0.95),
            )
        }

    def _boxes(self, period: str, labels: Array) -> pd.DataFrame:
        histogram = self._histograms[f"tap.{period}"]
        names = np.array([device.branch for device in self._regulators], dtype=str)
        lowest = np.repeat([d.position(np.array(d.low)) for d in self._regulators], len(labels))
        windings = np.array([device.winding for device in self._regulators], dtype=int)
        places = {
            "element": np.repeat(names, len(labels)),
            "winding": np.repeat(windings, len(labels)),
            period: np.tile(labels, len(names)),
        }
        taps = {f"tap_{name}": lowest + quantile_bin(histogram, q) for name, q in _BOX.items()}
        boxes = pd.DataFrame(taps).astype(int)
        boxes = boxes.where(pd.Series(histogram.any(axis=1)), axis=0)  # a short run lacks weekdays
        return pd.DataFrame(places).join(boxes)

    def _rank_days(self, outcome: Outcome) -> None:
        """The worst day has the most failed hours, then violation, then overload, then loss."""
        by_day = {key: values.reshape(-1, 24) for key, values in outcome.hourly.items()}
        per_sample = len(by_day["failure"]) // len(outcome)
        sample, day = np.divmod(np.arange(len(by_day["failure"])), per_sample)
        days = {
            "sample": self.count + sample + 1,
            "day": day + 1,
            "violation_pu_h": np.nansum(by_day["violation_pu"], axis=1),
            "v_min_pu": np.fmin.reduce(by_day["v_min_pu"], axis=1),
            "v_max_pu": np.fmax.reduce(by_day["v_max_pu"], axis=1),
            "peak_loading_pct": np.fmax.reduce(by_day["loading_pct"], axis=1),
            "loss_kwh": np.nansum(by_day["loss_kw"], axis=1),
            "failed_hours": np.count_nonzero(by_day["failure"], axis=1),
        }
        if self._worst_days:
            days = {key: np.append(self._worst_days[key], new) for key, new in days.items()}
        overload = np.fmax(days["peak_loading_pct"], 100)
        severity = (days["loss_kwh"], overload, days["violation_pu_h"], days["failed_hours"])
        worst = np.lexsort(-np.array(severity))
        if self._weeks is not None:  # each historical day once
            sources = 7 * self._weeks[days["sample"][worst] - 1] + days["day"][worst]
            worst = worst[np.sort(np.unique(sources, return_index=True)[1])]
        self._worst_days = {key: values[worst[:WORST_DAYS]] for key, values in days.items()}
