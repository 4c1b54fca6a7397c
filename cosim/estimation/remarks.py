"""What `estimate` has to say of its tables."""

from collections.abc import Iterator

import pandas as pd

from cosim.errors import counted, some
from cosim.estimation.beliefs import UNDECIDED_BELOW
from cosim.estimation.silence import SILENT_PU

_CERTAIN_FROM = 0.9


def times(rows: pd.DataFrame) -> str:
    """The snapshots that these rows are of."""
    labels = rows["time"].drop_duplicates().astype(str).tolist()
    listed = some(labels, 3)
    return f"{counted(len(labels), 'snapshot')} ({listed})" if listed else "the snapshot"


def on_settings(settings: pd.DataFrame) -> Iterator[str]:
    """The table has every field of `Setting`."""
    is_reported, value = settings["reported"].notna(), settings["value"]
    is_line = settings["kind"] == "status"
    is_off = (value - settings["expected"]).abs() > 1e-6

    def names(rows: pd.DataFrame) -> str:
        return some(rows["element"].unique().tolist(), 4)

    if len(rows := settings[settings["expected"].isna()]):
        yield (
            f"No setting is reported for {names(rows)}, so each is estimated from the meters and "
            f"its control, and the deviations allow for that. See settings.csv."
        )
    if len(rows := settings[is_off & is_reported]):
        yield (
            f"In {times(rows)} the meters contradict the report of {names(rows)}, which is "
            f"overruled. See settings.csv."
        )
    for state, is_so in (
        ("open", value == 0),
        ("closed", is_line & (value != 0)),
        ("on another setting than in the files", ~is_line & (value != 0)),
    ):
        if len(rows := settings[is_off & ~is_reported & is_so]):
            yield f"In {times(rows)} the meters show {names(rows)} to be {state}. See settings.csv."
    taps = settings[settings["kind"] == "tap"]
    is_vague = taps.groupby("element")["probability"].transform("median") < UNDECIDED_BELOW
    if len(rows := taps[is_vague]):
        yield (
            f"The meters cannot decide the tap of {names(rows)}. That takes a voltage reading "
            f"ahead of it as well as one behind."
        )
    if len(rows := settings[is_line & (settings["probability"] < _CERTAIN_FROM)]):
        yield (
            f"In {times(rows)} the meters cannot decide the state of {names(rows)}. The "
            f"deviations of the voltages allow for that, but those of the flows do not."
        )


def on_dead_places(state: pd.DataFrame, residuals: pd.DataFrame) -> Iterator[str]:
    if len(dead := state[state["v_pu"] == 0]):
        nodes = (dead["bus"] + "." + dead["phase"].astype(str)).str.removesuffix(".").unique()
        yield f"In {times(dead)} open lines leave these nodes at 0 V: {some(nodes.tolist())}."
    voltages = residuals[(residuals["kind"] == "v") & residuals["rejected"]]
    if len(rows := voltages[voltages["value"] < SILENT_PU * voltages["estimate"]]):
        yield (
            f"In {times(rows)} no voltage is read at {some(rows['location'].unique().tolist())}, "
            f"though other readings show supply, so the meter is taken to have failed. If a fuse "
            f"has blown on one phase, the estimate is wrong behind it."
        )


def on_loads(pseudo_readings: pd.DataFrame) -> Iterator[str]:
    is_load = pseudo_readings["location"].str.startswith("load.") & (pseudo_readings["kind"] == "p")
    sums = pseudo_readings[is_load].groupby("time", sort=False)[["value", "estimate"]].sum()
    if len(rows := sums[(sums["value"] > 0) & (sums["estimate"] < -0.05 * sums["value"])]):
        yield (
            f"In {times(rows.reset_index())} the meters make the loads give power. A flow "
            f"may be read with the wrong sign, or the feeder may lack some generation."
        )


def on_persistent_errors(errors: pd.DataFrame) -> Iterator[str]:
    for row in errors.itertuples():
        meter = f"the meter at {row.location}"
        on_phase = f" on phase {row.phase}" * bool(row.phase)
        finding = {
            "bias": f"{meter} reads its {row.reading}{on_phase} about {abs(row.size):.1f} % "
            + ("high" if row.size > 0 else "low"),
            "reversed": f"{meter} reads its {row.reading}{on_phase} with the wrong sign",
            "phase": f"{meter} has its phases {row.phase.replace(' ', ' and ')} exchanged",
            "dead": f"{meter} reads nothing{on_phase}",
            "impedance": f"the lines' impedances seem to be about {abs(row.size):.1f} % "
            + ("larger" if row.size > 0 else "smaller")
            + " than in the feeder's files",
            "tap": f"{row.location} seems to be on a tap of about {row.size:.3f} on its winding "
            f"{row.terminal}, which the feeder's files do not have",
        }[row.cause]
        other = f" Or the fault is in {row.or_else}." * bool(row.or_else)
        yield f"Throughout the readings, {finding}.{other}"
    if len(errors):
        yield (
            "The estimates are not corrected for these lasting errors. Mend the readings or the "
            "feeder, and run again. --impedance-error allows for lines that are off."
        )
