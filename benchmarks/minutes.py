"""The whole of `replay` by the minute against OpenDSS's own time-mode run; and its memory."""

import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import cosim
from benchmarks.common import fastest, public_feeder, verdict
from benchmarks.memory import peak_gb
from benchmarks.streaming import call
from cosim.engines.opendss.circuit import ASSESSMENT_TOLERANCE, Circuit

_MOST = 1.5


def run() -> None:
    for case in ("base", "capacitors", "regulator", "all", "voltvar"):
        compare(f"bus23 {case}", "bus23", case)
    if master := public_feeder("ieee123/IEEE123Master.dss"):
        compare("IEEE 123", master, None)
        memory("IEEE 123", master, "replay", [(1, "1min"), (30, "1min"), (1, "1s"), (3, "1s")])
        memory("IEEE 123", master, "measure", [(1, "1min"), (1, "10s")])
    if master := public_feeder("ieee8500/Master.dss"):
        memory("IEEE 8500", master, "replay", [(1, "1h"), (1, "1min")])


def cloudy(feeder: cosim.Feeder, days: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A history by the minute, of five loads and the sun, and its assignment."""
    rng, hours = np.random.default_rng(0), np.arange(1440 * days) / 60
    is_clear = np.searchsorted(np.cumsum(rng.exponential(0.1, 500 * days)), hours) % 2
    daily = 0.65 + 0.25 * np.sin((hours - 13) / 12 * np.pi)
    series = {f"load{n}": daily * rng.normal(1, 0.03, len(hours)) for n in range(5)}
    series["sun"] = np.maximum(np.sin((hours - 6) / 12 * np.pi), 0) * (0.3 + 0.7 * is_clear)
    rows = [
        (name, f"load{number % 5}" if name.startswith("load.") else "sun", kw)
        for number, (name, kw) in enumerate(feeder.elements["rated_kw"].items())
    ]
    times = pd.date_range("2021-06-07", periods=len(hours), freq="min", name="time")
    return pd.DataFrame(series, times), pd.DataFrame(rows, columns=["element", "series", "scale"])


def compare(label: str, path: str | Path, case: str | None, days: int = 14) -> None:
    feeder = cosim.Feeder(path, case=case)
    history, assign = cloudy(feeder, days)
    rounds = 3
    ready = [
        give_shapes(Circuit(feeder._script, ASSESSMENT_TOLERANCE), history, assign)
        for _ in range(rounds)
    ]

    def replay() -> None:
        cosim.replay(feeder, history=history, assign=assign, resolution="1min", jobs=1)

    alone, ours = fastest(lambda: ready.pop().engine.Solution.Solve(), replay, rounds=rounds)
    print(
        f"  {label:17}bare {1e6 * alone / len(history):4.0f} µs a minute; "
        f"replay {1e6 * ours / len(history):4.0f}, {ours / alone:.2f}× as long "
        f"{verdict(ours <= _MOST * alone, f'{_MOST}×')}"
    )


def give_shapes(circuit: Circuit, history: pd.DataFrame, assign: pd.DataFrame) -> Circuit:
    """One `Solve` then runs all the minutes, and reads nothing."""
    engine = circuit.engine
    for name, values in history.items():
        engine.Text.Command(f"new loadshape.{name} npts={len(values)} minterval=1")
        engine.LoadShape.Name(name)
        engine.LoadShape.PMult(values.to_numpy())
    for element, series in zip(assign["element"], assign["series"], strict=True):
        engine.Text.Command(f"{element}.yearly={series}")
    engine.Text.Command(f"set mode=yearly stepsize=1m number={len(history)} controlmode=time")
    return circuit


def memory(label: str, master: Path, study: str, runs: list[tuple[int, str]]) -> None:
    """Each in a process of its own."""
    if sys.platform == "win32":
        return
    feeder = cosim.Feeder(master)
    for days, resolution in runs:
        with TemporaryDirectory() as folder:
            history, assign = cloudy(feeder, days)
            files = [Path(folder, name) for name in ("history.csv", "assign.csv")]
            history.to_csv(files[0])
            assign.to_csv(files[1], index=False)
            options: dict[str, object] = {
                "history": files[0],
                "assign": files[1],
                "resolution": resolution,
            }
            options |= {"out": Path(folder, "out"), "report": False, "jobs": 1}
            options |= {"parquet": True} if study == "measure" else {}
            peak = peak_gb(partial(call, study, master, **options))
        steps = days * pd.Timedelta("1D") // pd.Timedelta(resolution)
        print(f"  {label:10}{study:8}{steps:8,} steps of {resolution:5}{1000 * peak:5.0f} MB")
