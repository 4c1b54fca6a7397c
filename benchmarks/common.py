"""What the benchmarks share."""

import os
from collections.abc import Callable
from pathlib import Path
from time import perf_counter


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
