"""What an assessment or a replay found, in words."""

import re
from collections.abc import Iterator

from cosim.options.studies import Replay
from cosim.report.words import (
    Summary,
    Tables,
    cell,
    central,
    hours_a_year,
    margin_of,
    number,
    percent,
    stated,
    with_margin,
)

_SHORTCUTS = {"typical_days": "typical days", "uncorrelated": "uncorrelated draws"}


def findings(summary: Summary, tables: Tables) -> list[str]:
    per = " a year" if summary["command"] == "assess" else ""
    return [
        *_losses(summary, per),
        *_voltages(summary, tables, per),
        *_equipment(summary, tables, per),
        *_generation(summary, per),
        *_shortcuts(summary),
    ]


def replay_command(summary: Summary, sample: int, day: int) -> str:
    """The command that solves one sampled day of this assessment again."""
    options = summary["options"]
    if options.get("controllers"):
        return (
            f'call cosim.replay with sampled_day="{sample}:{day}", and with the same controllers, '
            f"inputs and sampling options."
        )
    given = options["case"] if isinstance(options["case"], list) else [options["case"]]
    words = ["cosim", "replay", options["feeder"], "--sampled-day", f"{sample}:{day}"]
    # The cases decide which of the feeder's own shapes are drawn, so all of them are repeated.
    for name, values in (("case", given), *((n, options.get(n)) for n in _REPEATED_OPTIONS)):
        for value in values if isinstance(values, list) else [values]:
            if value is not None and value != _DEFAULTS.get(name):
                words += [f"--{name}"] if value is True else [f"--{name}", str(value)]
    return " ".join(word if re.fullmatch(r"[\w./:\\-]+", word) else f'"{word}"' for word in words)


_DEFAULTS = {
    name: getattr(Replay, name) for name in ("seed", "period", "correlation", "stratified")
}
_REPEATED_OPTIONS = (
    "history",
    "reactive",
    "start",
    "step",
    "timezone",
    "stamps",
    "unit",
    "assign",
    "vmin",
    "vmax",
    *_DEFAULTS,
)


def _in(summary: Summary, case: str) -> str:
    return f" in the case {case}" if len(summary["cases"]) > 1 else ""


def _highest(summary: Summary, indicator: str) -> tuple[str, Summary]:
    case = max(summary["cases"], key=lambda name: central(summary["cases"][name][indicator]))
    return case, summary["cases"][case]


def _losses(summary: Summary, per: str) -> Iterator[str]:
    (first, base), *others = summary["cases"].items()
    supplied = central(base["import_mwh"]) + central(base["der_energy_mwh"])
    share = (
        f", which is {percent(central(base['loss_mwh']) / supplied, 2)} of the energy supplied"
        if supplied > 0
        else ""
    )
    yield f"Losses are {stated(base['loss_mwh'])} MWh{per}{_in(summary, first)}{share}."
    changes = []
    for case, figures in others:
        change = central(figures["loss_mwh"]) - central(base["loss_mwh"])
        margin = margin_of(summary.get("differences", {}).get(case, {}).get("loss_mwh", {}))
        if abs(change) <= margin or not change:
            changes.append(f"the case {case} makes no clear difference")
        else:
            verb = "saves" if change < 0 else "adds"
            changes.append(f"the case {case} {verb} {with_margin(abs(change), margin)} MWh")
    if changes:
        yield f"Compared with {first}, {'; '.join(changes)}."


def _voltages(summary: Summary, tables: Tables, per: str) -> Iterator[str]:
    cases = summary["cases"]
    ranked = sorted(cases, key=lambda case: central(cases[case]["violation_pu_h"]))
    for case in dict.fromkeys((next(iter(cases)), ranked[0])):
        buses, hours = (tables[name][tables[name]["case"] == case] for name in ("buses", "hours"))
        low, high = summary["limits_pu"][case]
        reach = f"{buses['v_min_pu'].min():.3f} to {buses['v_max_pu'].max():.3f} pu"
        where = _in(summary, case)
        if not central(cases[case]["violation_hours"]):
            yield f"No bus was found outside {low:g}–{high:g} pu{where}; voltages ran from {reach}."
            continue
        worst = buses.loc[buses["violation_pu_h"].idxmax()]
        side = "under" if worst["undervoltage_pu_h"] > worst["overvoltage_pu_h"] else "over"
        duration = f"{stated(cases[case]['violation_hours'])} hours{per}"
        outside = f"outside {low:g}–{high:g} pu somewhere for {duration}"
        is_first = case == next(iter(cases))
        sentence = (
            f"The voltage is {outside}{where}"
            if is_first
            else f"The voltage is best{where}, where it is {outside}"
        )
        yield (
            f"{sentence}. It is worst at bus {worst['bus']} ({side}voltage) and around "
            f"{hours.loc[hours['violation_pu_h'].idxmax(), 'hour']}:00. Over the whole feeder, "
            f"it ran from {reach}."
        )
        interval = cases[case]["violation_hours"].get("ci95")
        if interval and not (interval[0] or 0) > 0:
            yield "So few samples had a violation that its place and hour are uncertain."


def _equipment(summary: Summary, tables: Tables, per: str) -> Iterator[str]:
    branches, regulators, banks = (
        tables[name] for name in ("branches", "regulators", "capacitors")
    )
    if branches["overload_hours"].any():
        worst = branches.loc[branches["overload_hours"].idxmax()]
        count = branches.loc[branches["overload_hours"] > 0, "element"].nunique()
        yield (
            f"Overloads occur in {count:,} of the lines and transformers. The longest overload is "
            f"in {worst['element']}{_in(summary, worst['case'])}. It lasts "
            f"{cell(worst, 'overload_hours', hours_a_year(summary))} hours{per}, and reaches "
            f"{worst['peak_loading_pct']:.0f} %."
        )
    elif len(branches):
        peak = branches["peak_loading_pct"].max()
        yield f"No line or transformer was overloaded; the highest loading was {peak:.0f} %."
    if len(regulators):
        busiest = regulators.loc[regulators["tap_operations"].idxmax()]
        pinned = regulators.loc[regulators["hours_at_limit"].idxmax()]
        subject = f"{pinned['element']}{_in(summary, pinned['case'])}"
        limit = (
            f"{'It' if pinned.name == busiest.name else subject} is at the end of its range for "
            f"{cell(pinned, 'hours_at_limit', hours_a_year(summary))} hours{per}"
            if pinned["hours_at_limit"]
            else "No regulator reaches the end of its range"
        )
        yield (
            f"The busiest regulator, {busiest['element']}{_in(summary, busiest['case'])}, makes "
            f"{cell(busiest, 'tap_operations')} tap changes{per}. {limit}."
        )
    if banks["switchings"].any():
        busiest = banks.loc[banks["switchings"].idxmax()]
        yield (
            f"The busiest bank, {busiest['element']}{_in(summary, busiest['case'])}, switches "
            f"{cell(busiest, 'switchings')} times{per}."
        )


def _generation(summary: Summary, per: str) -> Iterator[str]:
    case, figures = _highest(summary, "peak_demand_kw")
    peak = figures["peak_demand_kw"]
    if summary.get("whole_years"):
        yield (
            f"In a year, demand at the source peaks at about {number(peak['expected_extreme'])} kW"
            f"{_in(summary, case)}. The highest value in any sample was "
            f"{number(peak['extreme'])} kW."
        )
    else:
        reached = number(peak.get("extreme", central(peak)))
        yield f"Demand at the source reached {reached} kW{_in(summary, case)}."
    case, figures = _highest(summary, "reverse_flow_mwh")
    if central(figures["reverse_flow_hours"]):
        yield (
            f"Power flows back into the source for {stated(figures['reverse_flow_hours'])} hours"
            f"{per}{_in(summary, case)}."
        )
    case, figures = _highest(summary, "der_curtailed_mwh")
    if central(figures["der_curtailed_mwh"]) > 1e-4:
        generated = number(central(figures["der_energy_mwh"]))
        yield (
            f"Inverters curtail {stated(figures['der_curtailed_mwh'])} MWh{per}"
            f"{_in(summary, case)}, while {generated} MWh are generated."
        )


def _shortcuts(summary: Summary) -> Iterator[str]:
    if "comparison" not in summary:
        return
    ways = {"these draws": summary["cases"]}
    ways |= {_SHORTCUTS[name]: summary["comparison"][name] for name in _SHORTCUTS}
    real = summary["comparison"]["replay"]
    for indicator, word in (("loss_mwh", "losses"), ("violation_pu_h", "violation")):
        gaps = {
            case: {
                name: central(found[case][indicator]) / actual - 1 for name, found in ways.items()
            }
            for case in real
            if (actual := central(real[case][indicator]))
        }
        if gaps:
            case = max(gaps, key=lambda name: max(map(abs, gaps[name].values())))
            listed = ", ".join(f"{100 * gap:+.1f} % for {name}" for name, gap in gaps[case].items())
            where = f" This is in the case {case}, which has the largest gap." * (len(real) > 1)
            yield f"The difference from the replayed history's {word} is {listed}.{where}"
