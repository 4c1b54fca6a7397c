"""Hosting capacity against a plain OpenDSS bisection; and every three-phase bus of IEEE 8500."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import psutil

import cosim
from benchmarks.common import fastest, public_feeder, verdict
from benchmarks.plain_hosting import PlainHosting

BUS23 = Path(__file__).parent.parent / "feeders" / "bus23"
SUNNIEST_WEEK = slice("2016-05-23", "2016-05-29")
_DOZEN, _TOP_KW = 12, 20_000
_UNGROUNDED = ("610",)
"""Of IEEE 123, behind a delta winding."""


def run() -> None:
    for case in ("base", "capacitors", "regulator", "all"):
        file = None if case == "base" else BUS23 / "cases" / f"{case}.dss"
        accuracy(f"bus23 {case}", "bus23", BUS23 / "master.dss", file, (0.9, 1.05))
    if master := public_feeder("ieee123/IEEE123Master.dss"):
        accuracy("IEEE 123", master, master, None, (0.95, 1.06))
        flexible(master, (0.95, 1.06))
        speed(master, (0.95, 1.06))
    if master := public_feeder("epri_j1/Master_withPV.dss"):
        accuracy("EPRI J1, a week", master, master, None, (0.95, 1.05), SUNNIEST_WEEK)
    if master := public_feeder("ieee8500/Master.dss"):
        scale(master)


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
        max_kw=_TOP_KW,
        jobs=1,
        **_limits(limits_pu),
    )
    plain = PlainHosting(master, case, table, _output(table), limits_pu)
    errors = []
    for bus, ours in zip(found.buses["bus"], found.buses["capacity_kw"], strict=True):
        plain.connection = "conn=delta" if bus in _UNGROUNDED else ""
        theirs, _ = plain.bisect(bus, _TOP_KW)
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
    plain = PlainHosting(master, None, table, _output(table), limits_pu)
    rows = cosim.hosting_capacity(master, bus=buses, jobs=1, **_limits(limits_pu)).buses
    for pct in (1, 2, 5):
        lost = list(map(plain.lost_pct, rows["bus"], rows[f"curtailed_{pct}pct_kw"]))
        print(
            f"  IEEE 123, sized for {pct} %: plain runs lose {min(lost):.2f} to {max(lost):.2f} %"
        )


def speed(
    master: Path, limits_pu: tuple[float, float], timed: Sequence[str] = ("35", "83", "114")
) -> None:
    """All the buses, on one core and on two. The bisection is timed at three, and scaled to all."""
    cosim.hosting_capacity("bus23", case="base", bus="15", jobs=1)  # so that numba has compiled
    table, found = with_the_sun(master, None, slice(None)), []
    plain = PlainHosting(master, None, table, _output(table), limits_pu)
    *ours, theirs = fastest(
        lambda: found.append(cosim.hosting_capacity(master, jobs=1, **_limits(limits_pu))),
        lambda: cosim.hosting_capacity(master, jobs=2, **_limits(limits_pu)),
        lambda: [plain.bisect(bus, _TOP_KW / 2, stops_early=False) for bus in timed],
        rounds=1,
    )
    theirs *= len(found[0].buses) / len(timed)
    for cores, seconds in zip(("one core", "two cores"), ours, strict=True):
        print(
            f"  IEEE 123, {len(found[0].buses)} buses on {cores}: {seconds:.0f} s against "
            f"{theirs:,.0f} s, {theirs / seconds:.0f}× sooner "
            f"{verdict(theirs >= 50 * seconds, '50×')}"
        )


def scale(master: Path, options: Sequence[str] = ("--vmin", "0.9", "--vmax", "1.06")) -> None:
    """Two local workers begin. The run is killed, and two Dask workers resume it."""
    import distributed

    with TemporaryDirectory() as folder:
        command = ["hosting-capacity", str(master), "--three-phase", *options, "--out", folder]
        began = time.perf_counter()

        def saved() -> int:
            return len(list(Path(folder).glob(".cosim-work/buses-0/*.npz")))

        local_gb = _peak_gb([*command, "--jobs", "2"], until=lambda: saved() >= 20)
        with distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            dask_gb = _peak_gb([*command, "--resume", "--scheduler", cluster.scheduler_address])
        figures = cosim.load(folder).summary["cases"]["base"]
    minutes = (time.perf_counter() - began) / 60
    print(
        f"  IEEE 8500, {figures['buses']} three-phase buses: {minutes:.0f} "
        f"minutes, {figures['solved_hours'] / figures['buses']:.0f} hours solved at each; "
        f"{local_gb:.1f} GB on two workers and {dask_gb:.1f} GB on Dask "
        f"{verdict(max(local_gb, dask_gb) <= 4, '4 GB')}"
    )


def _peak_gb(arguments: Sequence[str], until: Callable[[], bool] = bool) -> float:
    """Of the command and all the workers together."""
    process, peak = (
        psutil.Popen([sys.executable, "-m", "cosim", *arguments], stdout=subprocess.DEVNULL),
        0,
    )
    while process.poll() is None and not until():
        with suppress(psutil.NoSuchProcess):
            peak = max(
                peak, sum(each.memory_info().rss for each in psutil.Process().children(True))
            )
        time.sleep(0.2)
    if process.poll() is None:
        for each in (*process.children(True), process):
            each.kill()
        process.wait()
    return peak / 1e9


def _limits(limits_pu: tuple[float, float]) -> dict[str, float]:
    return dict(zip(("vmin", "vmax"), limits_pu, strict=True))


def _output(table: pd.DataFrame) -> np.ndarray:
    return (table["sun"] / table["sun"].max()).to_numpy()
