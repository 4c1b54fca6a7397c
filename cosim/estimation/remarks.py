"""What `estimate` has to say of its tables, which it sees one work unit at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import counted, some
from cosim.estimation.beliefs import UNDECIDED_BELOW
from cosim.estimation.silence import SILENT_PU
from cosim.tables.columns import factorize

_CERTAIN_FROM = 0.9
_SNAPSHOTS_KEPT = 96
"""More would not make the test for a persistent error more sensitive."""
_RESIDUALS_KEPT = ["kind", "location", "terminal", "phase", "estimate", "normalized"]
_STATES = ("open", "closed", "not at the setting in the feeder's files")


def times(rows: pd.DataFrame) -> str:
    """The snapshots that these rows are of."""
    labels = rows["time"].drop_duplicates().astype(str).tolist()
    listed = some(labels, 3)
    return f"{counted(len(labels), 'snapshot')} ({listed})" if listed else "the snapshot"


class _Finding:
    """When something was seen, and where."""

    def __init__(self) -> None:
        self._times: list[pd.DataFrame] = []
        self._names: dict[str, None] = {}

    def add(self, rows: pd.DataFrame, names: Iterable[str] = ()) -> None:
        if len(rows):
            self._times.append(rows[["time"]].drop_duplicates())
            self._names |= dict.fromkeys(names)

    def __bool__(self) -> bool:
        return bool(self._times)

    @property
    def times(self) -> str:
        return times(pd.concat(self._times))

    def names(self, limit: int = 6) -> str:
        return some(self._names, limit)

    def subject(self, limit: int) -> str:
        """The names, followed by 'is' or 'are'."""
        return f"{self.names(limit)} {'is' if len(self._names) == 1 else 'are'}"


class Remarks:
    """Keeps of each unit's tables only what the notes and the summary need."""

    def __init__(self, snapshots: pd.Index, suffix: str) -> None:
        self._suffix = suffix
        spread = np.linspace(0, len(snapshots) - 1, min(len(snapshots), _SNAPSHOTS_KEPT))
        self._kept_times = snapshots[spread.round().astype(int)]
        self._kept: list[pd.DataFrame] = []
        self._found: dict[str, _Finding] = defaultdict(_Finding)
        self._tap_probabilities: dict[str, list[Floats]] = defaultdict(list)
        self._overruled = self.readings = self.rejected = 0
        self.v_std_max_pu = np.nan

    def add(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Its `settings` has every field of `Setting`. Failed snapshots leave some tables out."""
        for name, take in (
            ("state", self._add_state),
            ("residuals", self._add_residuals),
            ("pseudo_readings", self._add_pseudo_readings),
            ("settings", self._add_settings),
        ):
            if len(tables.get(name, ())):
                take(tables[name])

    def some_residuals(self) -> pd.DataFrame:
        """Those of some snapshots, evenly spread."""
        return pd.concat(self._kept or [pd.DataFrame(columns=_RESIDUALS_KEPT)], ignore_index=True)

    def on_pseudo_readings(self) -> Iterator[str]:
        if self._overruled:
            count = counted(self._overruled, "pseudo-reading")
            yield (
                f"The meters disagree strongly with {count}, so the estimate follows the meters "
                f"there. See the column rejected in pseudo_readings{self._suffix}."
            )

    def on_loads(self) -> Iterator[str]:
        if found := self._found["giving"]:
            yield (
                f"In {found.times}, the estimated total load is negative. A meter may read a flow "
                f"with the wrong sign, or some generation may be missing from the feeder model."
            )

    def on_settings(self) -> Iterator[str]:
        see = f"See settings{self._suffix}."
        if found := self._found["unreported"]:
            yield (
                f"No setting is reported for {found.names(4)}. Each setting is estimated from the "
                f"meters and the device's control, and the standard deviations include its "
                f"uncertainty. {see}"
            )
        if found := self._found["contradicted"]:
            yield (
                f"In {found.times}, the meters contradict the reported setting of "
                f"{found.names(4)}. The estimated setting is used instead. {see}"
            )
        for state in _STATES:
            if found := self._found[state]:
                yield f"In {found.times}, the meters show that {found.subject(4)} {state}. {see}"
        if vague := [
            name
            for name, parts in self._tap_probabilities.items()
            if pd.Series(np.concatenate(parts)).dropna().median() < UNDECIDED_BELOW
        ]:
            yield (
                f"The meters cannot determine the tap of {some(vague, 4)}. To find a tap, the "
                f"estimator needs a voltage reading on each side of the transformer."
            )
        if found := self._found["undecided"]:
            yield (
                f"In {found.times}, the meters cannot determine whether {found.subject(4)} open "
                f"or closed. The standard deviations of the voltages include this uncertainty, "
                f"but those of the flows do not."
            )

    def on_dead_places(self) -> Iterator[str]:
        if found := self._found["dead"]:
            yield f"In {found.times}, open lines leave these nodes at 0 V: {found.names()}."
        if found := self._found["silent"]:
            yield (
                f"In {found.times}, the voltage reading at {found.names()} is near zero, but other "
                f"readings show that there is supply. The meter is assumed to have failed. If a "
                f"fuse has blown on one phase instead, the estimate is wrong behind that fuse."
            )

    def _add_state(self, state: pd.DataFrame) -> None:
        self.v_std_max_pu = np.fmax(self.v_std_max_pu, state["v_std_pu"].max())
        if (is_dead := state["v_pu"] == 0).any():
            nodes = state.loc[is_dead, ["bus", "phase"]].drop_duplicates().itertuples(index=False)
            names = (f"{bus}.{phase}".removesuffix(".") for bus, phase in nodes)
            self._found["dead"].add(state[is_dead], names)

    def _add_residuals(self, residuals: pd.DataFrame) -> None:
        self.readings += len(residuals)
        if (is_kept := residuals["time"].isin(self._kept_times)).any():
            self._kept.append(residuals[is_kept][_RESIDUALS_KEPT])
        if residuals["rejected"].any():
            rejected = residuals[residuals["rejected"]]
            self.rejected += len(rejected)
            is_low = rejected["value"] < SILENT_PU * rejected["estimate"]
            silent = rejected[is_low & (rejected["kind"] == "v")]
            self._found["silent"].add(silent, silent["location"].unique())

    def _add_pseudo_readings(self, readings: pd.DataFrame) -> None:
        self._overruled += int(readings["rejected"].sum())
        codes, locations = factorize(readings["location"].to_numpy())
        is_load = np.array([name.startswith("load.") for name in locations.tolist()])[codes]
        is_load &= readings["kind"].to_numpy() == "p"
        loads = readings[["time", "value", "estimate"]][is_load]
        sums = loads.groupby("time", sort=False).sum()
        is_giving = (sums["value"] > 0) & (sums["estimate"] < -0.05 * sums["value"])
        self._found["giving"].add(sums[is_giving].reset_index())

    def _add_settings(self, settings: pd.DataFrame) -> None:
        is_reported, value = settings["reported"].notna(), settings["value"]
        is_line = settings["kind"] == "status"
        is_off = (value - settings["expected"]).abs() > 1e-6
        states = (value == 0, is_line & (value != 0), ~is_line & (value != 0))
        for name, is_so in {
            "unreported": settings["expected"].isna(),
            "contradicted": is_off & is_reported,
            "undecided": is_line & (settings["probability"] < _CERTAIN_FROM),
            **{n: is_off & ~is_reported & each for n, each in zip(_STATES, states, strict=True)},
        }.items():
            if is_so.any():
                self._found[name].add(settings[is_so], settings["element"][is_so].unique())
        taps = settings[settings["kind"] == "tap"]
        for name, probabilities in taps.groupby("element", sort=False)["probability"]:
            self._tap_probabilities[name].append(probabilities.to_numpy())


def on_persistent_errors(errors: pd.DataFrame) -> Iterator[str]:
    for row in errors.itertuples():
        meter = f"the meter at {row.location}"
        phases = _phases(row.phase)
        on_phase = f" on {phases}" * bool(row.phase)
        finding = {
            "bias": f"{meter} reads its {row.reading}{on_phase} about {abs(row.size):.1f} % "
            + ("too high" if row.size > 0 else "too low"),
            "reversed": f"{meter} reads its {row.reading}{on_phase} with the wrong sign",
            "phase": f"{meter} has its {phases} exchanged",
            "dead": f"{meter} reads zero{on_phase}",
            "impedance": f"the lines' impedances seem to be about {abs(row.size):.1f} % "
            + ("larger" if row.size > 0 else "smaller")
            + " than in the feeder's files",
            "tap": f"winding {row.terminal} of {row.location} seems to be on a tap of about "
            f"{row.size:.3f}, which differs from the feeder's files",
        }[row.cause]
        other = f" An error in {row.or_else} would explain this equally well." * bool(row.or_else)
        yield f"Throughout the readings, {finding}.{other}"
    if len(errors):
        yield (
            "The estimates are not corrected for these persistent errors. Correct the readings or "
            "the feeder, and run the study again. If the line impedances are uncertain, give "
            "--impedance-error."
        )


def _phases(spaced: str) -> str:
    """'phase 1', or 'phases 1, 2 and 3'."""
    *others, last = spaced.split(" ")
    return f"phases {', '.join(others)} and {last}" if others else f"phase {last}"
