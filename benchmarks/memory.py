"""Peak resident memory, each task in a fresh process. Linux and macOS only."""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import cosim
from benchmarks.common import public_feeder, verdict
from cosim.sampling.history import History
from cosim.sampling.sampler import Sampler

SERIES = 10_000


def run() -> None:
    few, many = (peak_gb(partial(assess, weeks)) for weeks in (100, 1000))
    print(
        f"  assess bus23, 100 and 1,000 weeks: {few:.3f} and {many:.3f} GB, "
        f"{many / few:.2f}× {verdict(many <= 1.2 * few, '1.2')}"
    )
    for correlation in ("space-time", "space"):
        size = peak_gb(partial(fit_and_draw, correlation))
        print(
            f"  sampler, {SERIES:,} series, {correlation}: {size:.2f} GB {verdict(size < 3, '3')}"
        )
    if master := public_feeder("ieee8500/Master-unbal.dss"):
        readings = cosim.measure(master).readings.query("time == time.min()")
        size = peak_gb(partial(estimate, master, readings))
        print(
            f"  IEEE 8500, one snapshot with all deviations: {size:.2f} GB {verdict(size < 2, '2')}"
        )


def assess(weeks: int) -> None:
    with TemporaryDirectory() as folder:
        cosim.assess("bus23", case="all", samples=weeks, jobs=1, out=folder, report=False)


def fit_and_draw(correlation: str) -> None:
    """A year of P and Q, which is 1.4 GB by itself."""
    rng = np.random.default_rng(0)
    power = np.empty((365, 24, SERIES), dtype=complex)
    for day in power:
        day[:] = rng.gamma(4, size=day.shape) * (rng.uniform(1, 2) + 0.3j)
    names = tuple(map(str, range(SERIES)))
    history = History(pd.date_range("2018", periods=365), names, power, np.ones(SERIES, dtype=bool))
    next(Sampler(history, correlation).samples(0))


def estimate(master: Path, readings: pd.DataFrame) -> None:
    state = cosim.estimate(master, readings, jobs=1).state
    assert state["v_std_pu"].notna().sum() == 8531


def peak_gb(task: Callable[[], None]) -> float:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_peak_after, task).result()


def _peak_after(task: Callable[[], None]) -> float:
    task()
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
