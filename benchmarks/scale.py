"""Time and peak memory at ten times the nodes, and at ten times the samples."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cosim
from benchmarks.common import verdict
from benchmarks.generated import Tree
from benchmarks.memory import in_a_fresh_process

IN_STEP = 15
"""Ten times the work, with room for what no longer fits the processor's caches."""


def run() -> None:
    with TemporaryDirectory() as folder:
        trees = [Tree.of(n).write(Path(folder, f"{n}.dss"), regulated=True) for n in (4000, 40_000)]
        for label, task in (
            ("assess, 2 weeks", partial(cosim.assess, samples=2, jobs=1)),
            (
                "assess --engine batch, 32 weeks",
                partial(cosim.assess, samples=32, engine="batch", jobs=1),
            ),
            ("validate, a day", partial(cosim.validate, days=1, jobs=1)),
        ):
            compare(f"{label}, 4,000 and 40,000 nodes", *(partial(task, tree) for tree in trees))
    for engine, weeks in (("opendss", 100), ("batch", 1600)):
        tasks = (partial(assess_weeks, engine, count) for count in (weeks, 10 * weeks))
        compare(f"assess bus23 --engine {engine}, {weeks:,} and {10 * weeks:,} weeks", *tasks)


def assess_weeks(engine: str, weeks: int) -> None:
    with TemporaryDirectory() as out:
        cosim.assess(
            "bus23", case="all", samples=weeks, engine=engine, jobs=1, out=out, report=False
        )


def compare(label: str, *tasks: Callable[[], object]) -> None:
    (seconds, gb), (more_seconds, more_gb) = map(in_a_fresh_process, tasks)
    ratios = more_seconds / seconds, more_gb / gb
    print(
        f"  {label}: {seconds:.1f} and {more_seconds:.1f} s, {ratios[0]:.1f}×; {gb:.2f} and "
        f"{more_gb:.2f} GB, {ratios[1]:.2f}× {verdict(max(ratios) <= IN_STEP, f'{IN_STEP}')}"
    )
