"""Long runs of `measure` and then `estimate`, whose memory must not grow with their length."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cosim
from benchmarks.common import public_feeder, verdict
from benchmarks.memory import in_a_fresh_process

MOST_GROWTH = 1.5


def run() -> None:
    for label, name, days, forms in (
        ("IEEE 123", "ieee123/IEEE123Master.dss", 365, (True, False)),
        ("IEEE 8500", "ieee8500/Master.dss", 30, (True,)),
    ):
        if master := public_feeder(name):
            for parquet in forms:
                compare(label, master, days, parquet)


def compare(label: str, master: Path, days: int, parquet: bool) -> None:
    """A tenth of the days, and then all."""
    short, full = (peaks(label, master, each, parquet) for each in (max(days // 10, 1), days))
    growth = {study: full[study] / short[study] for study in full}
    listed = ", ".join(f"{ratio:.2f}× in {study}" for study, ratio in growth.items())
    is_flat = max(growth.values()) < MOST_GROWTH
    print(f"  {label}: memory grows {listed} {verdict(is_flat, f'{MOST_GROWTH}')}", flush=True)


def peaks(label: str, master: Path, days: int, parquet: bool) -> dict[str, float]:
    """Of each study, in GB. A run includes its report."""
    found, form = {}, "parquet" if parquet else "csv"
    with TemporaryDirectory() as scratch:
        readings = Path(scratch, "measure", f"readings.{form}")
        for study, given in (("measure", {"days": days}), ("estimate", {"readings": readings})):
            out = Path(scratch, study)
            options = given | {"out": out, "parquet": parquet, "jobs": 1, "quiet": True}
            seconds, found[study] = in_a_fresh_process(partial(call, study, master, **options))
            written = sum(file.stat().st_size for file in out.iterdir())
            print(
                f"  {label}, {study:8} {24 * days:5,} snapshots, {form:7}: {seconds:6.1f} s, "
                f"{found[study]:.2f} GB of memory, {written / 1e6:,.0f} MB written",
                flush=True,
            )
    return found


def call(study: str, master: Path, **options: object) -> None:
    getattr(cosim, study)(master, **options)
