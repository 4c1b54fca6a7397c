"""What the benchmarks share."""

import os
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from time import perf_counter

import numpy as np

import cosim
from cosim.arrays import Complexes
from cosim.sampling.series import SeriesSampler


class Study:
    """One case of a feeder, driven by the bundled year."""

    def __init__(self, feeder: str | Path, case: str | Path | None = None) -> None:
        self.feeder = cosim.Feeder(feeder, case=case)
        sampler, self.circuit = cosim.Sampler(self.feeder), self.feeder._circuit
        self.history, self.assignment = sampler._assigned.history, sampler._assignment

    def weeks(self, count: int) -> Complexes:
        """Weeks by hours by series."""
        weeks = list(islice(SeriesSampler(self.history).samples(0), count))
        return np.reshape(weeks, (count, 168, -1))


def public_feeder(master: str) -> Path | None:
    folder = os.environ.get("COSIM_PUBLIC_DATA")
    if not folder:
        print(f"  {master} is skipped: COSIM_PUBLIC_DATA is not set")
    return Path(folder, "feeders", master) if folder else None


def fastest(*tasks: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each task's shortest time in seconds. They take turns, so a busy spell slows all alike."""
    times = [float("inf")] * len(tasks)
    for _ in range(rounds):
        for index, task in enumerate(tasks):
            began = perf_counter()
            task()
            times[index] = min(times[index], perf_counter() - began)
    return times


def verdict(is_met: bool, target: str) -> str:
    return f"[{'meets' if is_met else 'MISSES'} {target}]"
