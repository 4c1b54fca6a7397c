"""Numbers and names as they are written for people."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd

from cosim.errors import counted
from cosim.options.timing import Stepped, step_length
from cosim.simulation.bounds import bounds

Summary: TypeAlias = Mapping[str, Any]
Tables: TypeAlias = Mapping[str, pd.DataFrame]

NOTHING = "–"
INDICATORS = {
    "loss_mwh": "Losses, MWh",
    "violation_pu_h": "Violation, pu·h",
    "undervoltage_pu_h": "Undervoltage, pu·h",
    "overvoltage_pu_h": "Overvoltage, pu·h",
    "violation_hours": "Hours out of limits",
    "undervoltage_hours": "Hours with undervoltage",
    "overvoltage_hours": "Hours with overvoltage",
    "v_min_pu": "Lowest voltage, pu",
    "v_max_pu": "Highest voltage, pu",
    "overload_hours": "Hours overloaded",
    "peak_loading_pct": "Peak loading, %",
    "import_mwh": "Energy drawn, MWh",
    "peak_demand_kw": "Peak demand, kW",
    "reverse_flow_mwh": "Reverse flow, MWh",
    "reverse_flow_hours": "Hours of reverse flow",
    "peak_reverse_kw": "Peak reverse flow, kW",
    "tap_operations": "Tap operations",
    "capacitor_switchings": "Bank switchings",
    "der_energy_mwh": "DER energy, MWh",
    "der_curtailed_mwh": "DER curtailed, MWh",
    "der_injected_mvarh": "DER injected, Mvarh",
    "der_absorbed_mvarh": "DER absorbed, Mvarh",
    "failed_hours": "Hours failed",
}
_OF_A_REPLAY = {
    "longest_violation_hours": "Longest violation, hours",
    "largest_voltage_step_pu": "Largest voltage step, pu",
}


def number(value: float | None, digits: int = 4) -> str:
    """To so many significant digits, but whole numbers in full."""
    if value is None or not math.isfinite(value):
        return NOTHING
    if value == round(value):
        return f"{int(value):,}"
    if abs(value) < 1e-5:
        return f"{value:.1e}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def with_margin(mean: float | None, margin: float | None) -> str:
    """'1,388 ± 4': no more digits than the margin supports."""
    if mean is None or margin is None or not margin > 1e-5 * abs(mean) or margin < 1e-6:
        return number(mean and round(mean, 9))
    places = _places(margin)
    return f"{mean:,.{places}f} ± {margin:,.{places}f}"


def _places(margin: float) -> int:
    return min(max(-math.floor(math.log10(margin / 2)), 0), 6)


def central(figure: Mapping[str, Any]) -> float:
    """An assessment's mean, or a replay's total."""
    value = figure.get("mean", figure.get("total"))
    return math.nan if value is None else float(value)


def margin_of(figure: Mapping[str, Any]) -> float:
    low, high = figure.get("ci95", (None, None))
    return math.nan if low is None else float(high - low) / 2


def within(mean: float, low: float, high: float) -> str:
    """'1,388 ± 4'; or '0.4 (0 to 1.1)' where a bound cuts the interval short."""
    if math.isclose(mean - low, high - mean, rel_tol=1e-6, abs_tol=1e-9 * (1 + abs(mean))):
        return with_margin(mean, (high - low) / 2)
    places = _places(max(mean - low, high - mean))
    middle, start, end = (f"{value:,.{places}f}" if value else "0" for value in (mean, low, high))
    return f"{middle} ({start} to {end})"


def stated(figure: Mapping[str, Any]) -> str:
    if math.isnan(margin_of(figure)):
        return with_margin(central(figure), None)
    return within(central(figure), *figure["ci95"])


def for_a_year(figure: Mapping[str, Any]) -> str:
    """As `stated`, but a lowest, highest or peak value is the one to expect in a year."""
    return number(figure["expected_extreme"]) if "expected_extreme" in figure else stated(figure)


def cell(row: Mapping[str, Any], column: str, hours_a_year: float = math.inf) -> str:
    """A table's value, with its interval if the table has a margin."""
    mean, margin = row[column], row.get(column + "_margin")
    if margin is None or not margin > 0:
        return with_margin(mean, None)
    low, high = bounds(column, hours_a_year)
    return within(mean, max(mean - margin, low), min(mean + margin, high))


def large_file(summary: Summary, table: str) -> str:
    """The file of one of the large tables of `measure` or `estimate`."""
    return f"{table}.{'parquet' if summary['options'].get('parquet') else 'csv'}"


def node_names(table: pd.DataFrame) -> pd.Series:
    return (table["bus"] + "." + table["phase"].astype(str)).str.removesuffix(".")


def hours_a_year(summary: Summary) -> float:
    return float(24 * summary["history"]["days_a_year"])


def percent(share: float | None, digits: int = 3) -> str:
    return NOTHING if share is None or math.isnan(share) else f"{number(100 * share, digits)} %"


def listing(
    table: pd.DataFrame, headings: Mapping[str, str], hours_a_year: float = math.inf
) -> pd.DataFrame:
    """Some columns of a table as text, under headings for people."""

    def text(row: Mapping[str, Any], column: str) -> str:
        value = row[column]
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, pd.Timestamp):
            return f"{value:%Y-%m-%d}" if column == "date" else f"{value:%Y-%m-%d %H:%M}"
        return value if isinstance(value, str) else cell(row, column, hours_a_year)

    shown = {column: heading for column, heading in headings.items() if column in table}
    rows = [[text(row, column) for column in shown] for row in table.to_dict("records")]
    return pd.DataFrame(rows, columns=list(shown.values()))


def history_span(history: Mapping[str, Any]) -> str:
    return (
        f"{counted(history['series'], 'series')} on {counted(history['days'], 'day')}, from "
        f"{history['first_day']} to {history['last_day']}"
    )


def history_listing(summary: Summary, series: pd.DataFrame, is_whole: bool) -> pd.DataFrame:
    """The table `series` of `inspect`. A terminal has no room for the whole."""
    texts = series.assign(
        step=[f"{step:.3g} min" if step > 0 else "irregular" for step in series["step_minutes"]],
        span=series["first"].dt.strftime("%Y-%m-%d to ") + series["last"].dt.strftime("%Y-%m-%d"),
        energy=series["energy_kwh"].map(number),
        peak=(series["peak"].map(number) + " " + series["peak_unit"]).str.strip(),
        filled=series["filled_pct"].map(lambda share: number(share, 2)),
    )
    headings = {"series": "Series", "unit": "Unit", "step": "Step", "span": "Span"}
    headings |= {"energy": "Energy, kWh", "peak": "Peak"} | (
        {"peak_time": "At"} if is_whole else {}
    )
    headings |= {"filled": "Filled, %"} | ({"drives": "Drives"} if "nodes" in summary else {})
    return listing(texts, headings)


def steps_of(summary: Summary) -> int:
    """In an hour. Folders of earlier releases have no such option."""
    return Stepped.pick(summary["options"]).steps_an_hour


def in_steps(summary: Summary) -> str:
    steps = steps_of(summary)
    return f", in steps of {step_length(steps)}" * (steps > 1)


def indicator_table(cases: Mapping[str, Any], names: tuple[str, ...] | None = None) -> pd.DataFrame:
    """Indicators down and cases across, with those of a replay alone and the user's own last.

    Past the first two, built-in rows of zeros are left out.
    """

    def is_shown(name: str) -> bool:
        return any(abs(central(figures[name])) > 1e-4 for figures in cases.values())

    rows = [
        [INDICATORS[name], *(for_a_year(figures[name]) for figures in cases.values())]
        for place, name in enumerate(names or INDICATORS)
        if place < 2 or is_shown(name)
    ]
    own = [name for name in next(iter(cases.values())) if name not in (*INDICATORS, "against")]
    rows += [
        [_OF_A_REPLAY.get(name, name), *(stated(figures[name]) for figures in cases.values())]
        for name in own
        if name not in _OF_A_REPLAY or is_shown(name)
    ]
    return pd.DataFrame(rows, columns=["", *cases])
