"""A year of 5,000 meters in long form, against pyarrow's own reading of the same file."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

import cosim
from benchmarks.common import verdict
from benchmarks.memory import in_a_fresh_process

METERS, HOURS = 5000, 8760
GAP_HOURS, GAPS_A_METER = 6, 6


def run() -> None:
    for by_time, has_gaps in ((False, False), (True, False), (False, True)):
        with TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in ("meters.csv", "meters.parquet")]
            in_a_fresh_process(partial(write, *paths, by_time, has_gaps))
            label = f"by {'time' if by_time else 'meter'}{', 0.4 % in gaps' * has_gaps}"
            for path in paths:
                compare(label, path)


def compare(label: str, path: Path) -> None:
    """Each side has both cores, and a process of its own. The better of two rounds counts."""
    read = arrow_csv.read_csv if path.suffix == ".csv" else pq.read_table
    tasks = partial(read, path), partial(inspect, path)
    rounds = [[in_a_fresh_process(task) for task in tasks] for _ in range(2)]
    (theirs, their_gb), (ours, our_gb) = np.min(rounds, axis=0)
    print(
        f"  {path.suffix[1:]} of {path.stat().st_size / 1e6:,.0f} MB, {label}: {ours:.1f} s "
        f"against {theirs:.1f}, {ours / theirs:.1f}× {verdict(ours <= 3 * theirs, '3')}; "
        f"{our_gb:.1f} GB against {their_gb:.1f} {verdict(our_gb <= 6, '6')}",
        flush=True,
    )


def inspect(path: Path) -> None:
    found = _INSPECT(history=path).summary["history"]
    assert (found["series"], found["days"]) == (METERS, HOURS // 24)


_INSPECT = cosim.inspect  # imported before the clock starts, as pyarrow is


def write(csv: Path, parquet: Path, by_time: bool, has_gaps: bool) -> None:
    rng = np.random.default_rng(0)
    times = pd.date_range("2023", periods=HOURS, freq="h").as_unit("s")
    shape = (1.2 - np.cos(2 * np.pi * times.hour / 24)).to_numpy()
    kwh = (rng.gamma(2, 0.3, (METERS, HOURS)) * shape).round(3)
    for meter in kwh if has_gaps else ():
        meter[rng.integers(0, HOURS - GAP_HOURS, (GAPS_A_METER, 1)) + np.arange(GAP_HOURS)] = np.nan
    meters, hours = np.nonzero(~np.isnan(kwh.T))[::-1] if by_time else np.nonzero(~np.isnan(kwh))
    names = pa.array([f"M{number:06}" for number in range(METERS)])
    columns = {"meter": names.take(meters), "time": times.to_numpy()[hours]}
    table = pa.table(columns | {"kWh": kwh[meters, hours]})
    arrow_csv.write_csv(table, csv, arrow_csv.WriteOptions(quoting_style="none"))
    pq.write_table(table, parquet)
