"""Hosting capacity against a plain OpenDSS bisection, and flexible plants against plain runs."""

from pathlib import Path

import numpy as np
import pandas as pd

import cosim
from benchmarks.common import public_feeder, verdict
from benchmarks.plain_hosting import PlainHosting

BUS23 = Path(__file__).parent.parent / "feeders" / "bus23"
SUNNIEST_WEEK = slice("2016-05-23", "2016-05-29")
_DOZEN, TOP_KW = 12, 20_000
_UNGROUNDED = ("610",)
"""Of IEEE 123, behind a delta winding."""


def run() -> None:
    for case in ("base", "capacitors", "regulator", "all"):
        file = None if case == "base" else BUS23 / "cases" / f"{case}.dss"
        accuracy(f"bus23 {case}", "bus23", BUS23 / "master.dss", file, (0.9, 1.05))
    if master := public_feeder("ieee123/IEEE123Master.dss"):
        accuracy("IEEE 123", master, master, None, (0.95, 1.06))
        flexible(master, (0.95, 1.06))
    if master := public_feeder("epri_j1/Master_withPV.dss"):
        accuracy("EPRI J1, a week", master, master, None, (0.95, 1.05), SUNNIEST_WEEK)


def with_the_sun(feeder: str | Path, case: Path | None, days: slice) -> pd.DataFrame:
    """What the bundled year gives each element, and the bundled PV as `sun`."""
    table = cosim.Sampler(cosim.Feeder(feeder, case=case)).history
    sun = cosim.Sampler(cosim.Feeder("bus23", case="all")).history["pvsystem.pv_kw"]
    return table.assign(sun=sun).loc[days]


def accuracy(
    label: str,
    feeder: str | Path,
    master: Path,
    case: Path | None,
    limits_pu: tuple[float, float],
    days: slice = slice(None),
) -> None:
    """At a dozen buses, spread evenly over the feeder's list of them."""
    table, names = with_the_sun(feeder, case, days), cosim.inspect(feeder, case=case).buses["bus"]
    buses = names.iloc[np.linspace(2, len(names) - 1, _DOZEN).astype(int)].tolist()
    found = cosim.hosting_capacity(
        feeder,
        case=case or "base",
        history=table,
        series="sun",
        bus=buses,
        max_kw=TOP_KW,
        jobs=1,
        **limit_options(limits_pu),
    )
    plain = PlainHosting(master, case, table, per_kw(table), limits_pu)
    errors = []
    for bus, ours in zip(found.buses["bus"], found.buses["capacity_kw"], strict=True):
        plain.connection = "conn=delta" if bus in _UNGROUNDED else ""
        theirs, _ = plain.bisect(bus, TOP_KW)
        errors.append(100 * (ours / theirs - 1) if theirs else np.inf * ours if ours else 0)
        if not -3 <= errors[-1] <= 1:  # taps can make a size fail though a larger one passes
            around = {share: plain.takes(bus, share * ours) for share in (1, 1.006)}
            print(f"    bus {bus}: {ours:,.0f} kW against {theirs:,.0f}; plain runs pass {around}")
    print(
        f"  {label:17}{min(errors):+.1f} to {max(errors):+.1f} % of the bisection "
        f"{verdict(min(errors) >= -3 and max(errors) <= 1, '-3 to +1')}",
        flush=True,
    )


def flexible(master: Path, limits_pu: tuple[float, float], buses: str = "35,83,114") -> None:
    table = with_the_sun(master, None, slice(None))
    plain = PlainHosting(master, None, table, per_kw(table), limits_pu)
    rows = cosim.hosting_capacity(master, bus=buses, jobs=1, **limit_options(limits_pu)).buses
    for pct in (1, 2, 5):
        lost = list(map(plain.lost_pct, rows["bus"], rows[f"curtailed_{pct}pct_kw"]))
        print(
            f"  IEEE 123, sized for {pct} %: plain runs lose {min(lost):.2f} to {max(lost):.2f} %"
        )


def limit_options(limits_pu: tuple[float, float]) -> dict[str, float]:
    return dict(zip(("vmin", "vmax"), limits_pu, strict=True))


def per_kw(table: pd.DataFrame) -> np.ndarray:
    return (table["sun"] / table["sun"].max()).to_numpy()
