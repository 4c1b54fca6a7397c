"""Print every benchmark, or those named: python -m benchmarks [NAME ...]"""

import sys

from threadpoolctl import threadpool_limits

from benchmarks import (
    batch,
    controllers,
    estimation,
    histories,
    hosting,
    island,
    memory,
    minutes,
    placement,
    scale,
    stepping,
    stratification,
    streaming,
    trust,
    validation,
    workers,
)

BENCHMARKS = {
    "stepping": stepping.run,
    "minutes": minutes.run,
    "controllers": controllers.run,
    "batch": batch.run,
    "estimation": estimation.run,
    "validation": validation.run,
    "streaming": streaming.run,
    "histories": histories.run,
    "trust": trust.run,
    "workers": workers.run,
    "scale": scale.run,
    "stratification": stratification.run,
    "memory": memory.run,
    "hosting": hosting.run,
    "placement": placement.run,
    "island": island.run,
}

if __name__ == "__main__":
    with threadpool_limits(1):
        for name in sys.argv[1:] or BENCHMARKS:
            if name not in BENCHMARKS:
                sys.exit(f"There is no benchmark '{name}'; there are {', '.join(BENCHMARKS)}.")
            print(f"\n{name}", flush=True)
            BENCHMARKS[name]()
