"""Peak resident memory, each task in a fresh process. Linux and macOS only."""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import cosim
from benchmarks.common import fastest, public_feeder, verdict
from cosim.sampling.history import History
from cosim.sampling.series import SeriesSampler

SERIES = 10_000


def run() -> None:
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


def fit_and_draw(correlation: str) -> None:
    """A year of P and Q, which is 1.4 GB by itself."""
    rng = np.random.default_rng(0)
    power = np.empty((365, 24, SERIES), dtype=complex)
    for day in power:
        day[:] = rng.gamma(4, size=day.shape) * (rng.uniform(1, 2) + 0.3j)
    names = tuple(map(str, range(SERIES)))
    history = History(pd.date_range("2018", periods=365), names, power, np.ones(SERIES, dtype=bool))
    next(SeriesSampler(history, correlation).samples(0))


def estimate(master: Path, readings: pd.DataFrame) -> None:
    state = cosim.estimate(master, readings, jobs=1).state
    assert state["v_std_pu"].notna().sum() == 8531


def peak_gb(task: Callable[[], None]) -> float:
    return in_a_fresh_process(task)[1]


def in_a_fresh_process(task: Callable[[], object]) -> tuple[float, float]:
    """The task's seconds, and the peak memory of its process in GB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_measure, task).result()


def _measure(task: Callable[[], object]) -> tuple[float, float]:
    return fastest(task, rounds=1)[0], _peak_gb_so_far()


def _peak_gb_so_far() -> float:
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
