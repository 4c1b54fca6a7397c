"""The time of hosting capacity against a plain OpenDSS bisection, and its memory on IEEE 8500."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

import cosim
from benchmarks.common import fastest, public_feeder, verdict
from benchmarks.hosting_accuracy import TOP_KW, limit_options, per_kw, with_the_sun
from benchmarks.plain_hosting import PlainHosting


def run() -> None:
    if master := public_feeder("ieee123/IEEE123Master.dss"):
        speed(master, (0.95, 1.06))
    if master := public_feeder("ieee8500/Master.dss"):
        scale(master)


def speed(
    master: Path, limits_pu: tuple[float, float], timed: Sequence[str] = ("35", "83", "114")
) -> None:
    """All the buses, on one core and on two. The bisection is timed at three, and scaled to all."""
    cosim.hosting_capacity("bus23", case="base", bus="15", jobs=1)  # so that numba has compiled
    table, found = with_the_sun(master, None, slice(None)), []
    plain = PlainHosting(master, None, table, per_kw(table), limits_pu)
    *ours, theirs = fastest(
        lambda: found.append(cosim.hosting_capacity(master, jobs=1, **limit_options(limits_pu))),
        lambda: cosim.hosting_capacity(master, jobs=2, **limit_options(limits_pu)),
        lambda: [plain.bisect(bus, TOP_KW / 2, stops_early=False) for bus in timed],
        rounds=1,
    )
    theirs *= len(found[0].buses) / len(timed)
    for cores, seconds in zip(("one core", "two cores"), ours, strict=True):
        print(
            f"  IEEE 123, {len(found[0].buses)} buses on {cores}: {seconds:.0f} s against "
            f"{theirs:,.0f} s, {theirs / seconds:.0f}× sooner "
            f"{verdict(theirs >= 50 * seconds, '50×')}"
        )


def scale(master: Path, every: int = 16) -> None:
    """Of the three-phase buses, one in `every` is tried.

    Two local workers begin. The run is killed, and two Dask workers resume it.
    """
    import distributed

    nodes_at = cosim.Feeder(master).nodes.groupby("bus", sort=False).size()
    buses = nodes_at.index[nodes_at >= 3][::every]
    options = ["--bus", ",".join(buses), "--vmin", "0.9", "--vmax", "1.06"]
    with TemporaryDirectory() as folder:
        command = ["hosting-capacity", str(master), *options, "--out", folder]
        began = time.perf_counter()

        def saved() -> int:
            return len(list(Path(folder).glob(".cosim-work/buses-0/*.npz")))

        local_gb = _peak_gb([*command, "--jobs", "2"], until=lambda: saved() >= 4)
        with distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            dask_gb = _peak_gb([*command, "--resume", "--scheduler", cluster.scheduler_address])
        result = cosim.load(folder)
        figures, taken = result.summary["cases"]["base"], (result.buses["capacity_kw"] > 0).sum()
    minutes = (time.perf_counter() - began) / 60
    print(
        f"  IEEE 8500, {figures['buses']} three-phase buses, of which {taken} take a plant: "
        f"{minutes:.1f} minutes, "
        f"{figures['solved_hours'] / figures['buses']:.0f} hours solved at each; "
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
