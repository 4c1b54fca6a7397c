"""A hosting-capacity result in words, for the terminal and for the page."""

from collections import defaultdict
from collections.abc import Iterator

import pandas as pd

from cosim.errors import counted, some
from cosim.hosting.places import KINDS, NO_LIMIT
from cosim.hosting.scenario import CURTAILED_PCT
from cosim.report.words import NOTHING, Summary, listing, number

FLEXIBLE = {f"curtailed_{pct}pct_kw": f"{pct} % curtailed" for pct in CURTAILED_PCT}
_MOST_PRINTED_ROWS = 12


def plant(summary: Summary) -> str:
    options = summary["options"]
    words: str = {"pv": "PV", "wind": "wind", "load": "new load"}[options["plant"]]
    if options["volt_var"]:
        return f"{words} with volt-var control"
    factor = options["power_factor"]
    return f"{words} at power factor {factor:g}" if abs(factor) < 1 else words


def kilowatts(kw: float) -> str:
    """The search is precise to half a per cent, so a fraction of a kW says little."""
    return number(round(kw, 1 if kw < 10 else 0), 2)


def largest_tried(summary: Summary, buses: pd.DataFrame) -> pd.Series:
    """For each row, in kW."""
    return buses["case"].map({name: c["largest_tried_kw"] for name, c in summary["cases"].items()})


def bus_listing(summary: Summary, buses: pd.DataFrame, columns: dict[str, str]) -> pd.DataFrame:
    """With `limit` as one more column, and a sign on each size that nothing limits."""
    texts = {name: buses[name].map(kilowatts) for name in buses if name.endswith("_kw")}
    top_kw = largest_tried(summary, buses)
    for name in ("capacity_kw", "conventional_kw", *FLEXIBLE):
        texts[name] = texts[name].mask(buses[name] >= top_kw, "over " + texts[name])
    place = buses["limited_at"].fillna("")
    limit = buses["limited_by"] + (" at " + place).where(place != "", "")
    limit = limit.mask(buses["violated_before"].astype(bool), "existing " + limit)
    when = buses["limited_on"].dt.strftime("%Y-%m-%d %H:%M").fillna(NOTHING)
    case = {"case": "Case"} if buses["case"].nunique() > 1 else {}
    return listing(buses.assign(**texts, limit=limit, when=when), case | {"bus": "Bus"} | columns)


def headline_table(summary: Summary, buses: pd.DataFrame) -> pd.DataFrame:
    """The buses themselves, if they are few. Otherwise their medians, case by case."""
    if len(buses) <= _MOST_PRINTED_ROWS:
        columns = {"capacity_kw": "Capacity, kW", "gain_kw": "Gain, kW", "limit": "Limited by"}
        columns |= {"conventional_kw": "Conventional, kW", "curtailed_5pct_kw": "5 % curtailed, kW"}
        columns |= {"sampled_min_kw": "Lowest year, kW", "sampled_max_kw": "Highest year, kW"}
        return bus_listing(summary, buses, columns)
    cases = buses.groupby("case", sort=False)
    rows = {"Buses": cases.size().map(number)}
    for word, statistic in (("Lowest", "min"), ("Median", "median"), ("Highest", "max")):
        limited = buses["capacity_kw"].where(buses["limited_by"] != NO_LIMIT)
        values = cases["capacity_kw"] if word == "Median" else limited.groupby(buses["case"])
        rows[f"{word} capacity, kW"] = values.agg(statistic).map(kilowatts)
    for column, label in {"conventional_kw": "conventional", **FLEXIBLE}.items():
        rows[f"Median, {label}, kW"] = cases[column].median().map(kilowatts)
    for column, year in (("sampled_min_kw", "lowest"), ("sampled_max_kw", "highest")):
        if column in buses:
            rows[f"Median, {year} year, kW"] = cases[column].median().map(kilowatts)
    for kind in KINDS:
        if (is_limited := buses["limited_by"] == kind).any():
            rows[f"Limited by {kind}"] = is_limited.groupby(buses["case"]).sum().map(number)
    return (
        pd.DataFrame(rows)
        .loc[list(summary["cases"])]
        .T.rename_axis(index="", columns=None)
        .reset_index()
    )


def remarks(summary: Summary, buses: pd.DataFrame) -> Iterator[str]:
    """What holds alike in several cases is said once."""
    cases_of: defaultdict[str, list[str]] = defaultdict(list)
    for case, rows in buses.groupby("case", sort=False):
        for remark in _of_a_case(summary["cases"][case], rows):
            cases_of[remark].append(str(case))
    for remark, cases in cases_of.items():
        if len(cases) == len(summary["cases"]):
            yield remark[0].upper() + remark[1:]
        else:
            yield f"In the case{'s' * (len(cases) > 1)} {some(cases)}, {remark}"
    before = (figures["hours_before"] for figures in summary["cases"].values())
    kinds = {kind for hours in before for kind, count in hours.items() if count}
    if kinds and not summary["options"]["hours"]:
        limits = "the ratings" if kinds == {"overload"} else "--vmin and --vmax"
        yield (
            "A feeder that already breaks its limits may take very little, because one worse hour "
            f"is enough to refuse a plant. Allow some such hours with --hours, or check {limits}. "
            "The study replay shows where the feeder breaks its limits, and by how much."
        )


def _of_a_case(figures: Summary, rows: pd.DataFrame) -> Iterator[str]:
    if len(full := rows[rows["capacity_kw"] == 0]):
        yield f"no plant fits at {_buses(full)}."
    if len(free := rows[rows["limited_by"] == NO_LIMIT]):
        yield (
            f"nothing limits the plant at {_buses(free)}, up to the largest size tried, "
            f"{number(figures['largest_tried_kw'])} kW."
        )
    hours = figures["hours_before"]
    if had := [f"{kind} in {counted(count, 'hour')}" for kind, count in hours.items() if count]:
        yield f"the feeder has {' and '.join(had)} even without a plant."


def _buses(rows: pd.DataFrame) -> str:
    names = some(rows["bus"].tolist())
    return f"bus {names}" if len(rows) == 1 else f"{len(rows):,} buses ({names})"
