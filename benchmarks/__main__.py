"""Print every benchmark of time and memory, or those named: python -m benchmarks [NAME ...]"""

import subprocess
import sys
from importlib import import_module
from time import perf_counter

from threadpoolctl import threadpool_limits

TIMED = (
    "warm_up",
    "estimation",
    "validation",
    "stepping",
    "minutes",
    "controllers",
    "batch",
    "workers",
    "hosting",
    "placement",
    "island",
    "histories",
    "streaming",
    "scale",
    "memory",
)
ACCURACY = ("trust", "hosting_accuracy", "stratification")
"""These measure no time, so they can share the machine with other work."""


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in TIMED + ACCURACY]:
        sys.exit(f"There is no benchmark '{unknown[0]}'. There are {', '.join(TIMED + ACCURACY)}.")
    if len(names) == 1:
        run(names[0])
        return
    # Each group has its own process, so that it inherits no memory and no failure from another.
    command = [sys.executable, "-m", "benchmarks"]
    if failed := [name for name in names or TIMED if subprocess.call([*command, name])]:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}.")


def run(name: str) -> None:
    print(f"\n{name}", flush=True)
    group, began = import_module(f"benchmarks.{name}"), perf_counter()
    with threadpool_limits(1):
        group.run()
    print(f"  The group took {(perf_counter() - began) / 60:.1f} minutes.", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
