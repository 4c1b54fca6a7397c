"""`assess` on the batch engine against `assess` on OpenDSS, on the same sampled weeks."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import cosim
from benchmarks.common import fastest, public_feeder, verdict

_ENGINES = ("batch", "opendss")


def run() -> None:
    whole_command()
    to_the_same_interval("bus23, five cases", "bus23", 640)
    for label, master, samples in (
        ("IEEE 123", "ieee123/IEEE123Master.dss", 640),
        ("IEEE 8500", "ieee8500/Master.dss", 48),
    ):
        if path := public_feeder(master):
            to_the_same_interval(label, path, samples)


def whole_command(samples: int = 2048) -> None:
    """In a new process: start-up, the audit, the result's folder and its report all count."""
    with TemporaryDirectory() as folder:

        def command(engine: str, samples: int) -> None:
            options = f"--case all --samples {samples} --jobs 1 --engine {engine} --quiet".split()
            out = ["--out", str(Path(folder, engine))]
            subprocess.run(
                [sys.executable, "-m", "cosim", "assess", "bus23", *options, *out], check=True
            )

        command("batch", 32)  # fills numba's cache
        times = fastest(*(partial(command, engine, samples) for engine in _ENGINES), rounds=1)
        results = [cosim.load(Path(folder, engine)) for engine in _ENGINES]
        _compare(f"whole command, bus23 all, {samples} weeks", times, results, target=6)


def to_the_same_interval(label: str, feeder: str | Path, samples: int) -> None:
    """`cosim.assess` on one core, with its audit."""
    results = {}

    def assess(engine: str) -> None:
        results[engine] = cosim.assess(feeder, samples=samples, engine=engine, jobs=1, quiet=True)

    times = fastest(*(partial(assess, engine) for engine in _ENGINES), rounds=1)
    _compare(f"{label}, {samples} weeks", times, [results[each] for each in _ENGINES], target=5)


def _compare(label: str, times: list[float], results: list[cosim.Result], target: int) -> None:
    """A wider interval counts as the further samples that it would cost."""
    assert results[0].summary["engine"] == "batch"
    ours, theirs = (result.summary["cases"] for result in results)
    widening = max(
        np.ptp(ours[case][name]["ci95"]) / width
        for case, figures in theirs.items()
        for name in ("loss_mwh", "violation_pu_h")
        if (width := np.ptp(figures[name]["ci95"]))
    )
    gap = max(
        abs(ours[case]["loss_mwh"]["mean"] / figures["loss_mwh"]["mean"] - 1)
        for case, figures in theirs.items()
    )
    sooner = times[1] / (times[0] * widening**2)
    print(
        f"  {label}: {times[0]:.1f} s against {times[1]:.1f}, intervals {widening:.4f}× as wide: "
        f"{sooner:.1f}× sooner {verdict(sooner >= target, str(target))}; "
        f"losses differ by {100 * gap:.0e} % {verdict(gap <= 0.002, '0.2')}"
    )
