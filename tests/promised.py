"""What cosim promises. As a program, this adds what is missing to the folder `promises`."""

import inspect
import json
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import typer.main

import cosim
from conftest import SMALL_FEEDER
from cosim.cli.commands import app
from cosim.results.result import FORMAT

FOLDER = Path(__file__).resolve().parent / "promises"
DEVICES = """
Edit Line.two bus1=r
New Transformer.reg buses=[a r] kvs=[11 11] kvas=[3000 3000] xhl=0.1
New RegControl.reg transformer=reg winding=2 ptratio=52.9 vreg=121 band=1
New Capacitor.c bus1=b kv=11 kvar=100
New PVSystem.pv bus1=b kv=11 pmpp=200 kva=200
"""
METERS = pd.DataFrame({"type": ["pmu", "voltage"], "location": ["src", "b"], "error_pct": 1})
DROOP = pd.DataFrame(
    {"bus": ["a"], "p_droop_pu": 0.003, "q_droop_pu": 0.003, "f0_hz": 60.1, "v0_pu": 1.02}
)


def _estimate(feeder):
    readings = cosim.measure(feeder, meters=METERS).readings
    return cosim.estimate(feeder, readings[readings["time"] == readings["time"].max()])


STUDIES = {
    "inspect": cosim.inspect,
    "sample": lambda _: cosim.sample(history=_history(), weeks=1),
    "assess": lambda f: cosim.assess(f, case=["base", "more.dss"], samples=4, engine="batch"),
    "replay": lambda f: cosim.replay(f, typical_days=1, record=True, out="record", report=False),
    "hosting-capacity": lambda f: cosim.hosting_capacity(
        f, case=["base", "more.dss"], bus="b", samples=2, vmin=0.9
    ),
    "measure": lambda f: cosim.measure(f, meters=METERS[1:], gross_count=1),
    "estimate": _estimate,
    "validate": lambda f: cosim.validate(f, meters=METERS, days=1),
    "observe": lambda f: cosim.observe(f, meters=METERS),
    "place-meters": lambda f: cosim.place_meters(f, check_draws=100),
    "place-pmus": lambda f: cosim.place_pmus(f, meters=METERS[1:], count=1),
    "island": lambda f: cosim.island(f, droop=DROOP),
}


def _history():
    times = pd.date_range("2021-03-01", periods=14 * 24, freq="h")
    return pd.DataFrame({"a": times.hour + times.day, "b": times.day % 5}, times)


def run_study(name):
    """In the working directory, so that the result names no folder of this machine."""
    Path("small.dss").write_text(SMALL_FEEDER.format(extra=DEVICES))
    Path("more.dss").write_text("Set LoadMult=1.1")
    return STUDIES[name]("small.dss")


def _arguments(function):
    return {
        name: ("keyword " if each.kind == each.KEYWORD_ONLY else f"place {place} ")
        + ("required" if each.default is each.empty else repr(each.default))
        for place, (name, each) in enumerate(inspect.signature(function).parameters.items())
    }


def is_public(name, owner):
    is_made_by_users = owner.__name__ in ("Feeder", "Sampler", "Simulation", "Meters", "Estimator")
    return not name.startswith("_") or (is_made_by_users and name in ("__init__", "__call__"))


def added_to(before, now):
    """What was pinned keeps its place in the file. A required argument may gain a default."""
    if not isinstance(now, dict):
        return before if before == now.replace(" None", " required") else now
    return {key: added_to(before.get(key, {}), now[key]) for key in before | now}


def interface():
    def described(member):
        if inspect.isclass(member):
            public = {n: described(m) for n, m in vars(member).items() if is_public(n, member)}
            return public | {"base": member.__base__.__name__}
        return _arguments(member) if callable(member) else "property"

    commands = typer.main.get_command(app).commands
    return {
        "python": {name: described(getattr(cosim, name)) for name in cosim.__all__},
        "commands": {
            name: {each.name: " ".join(each.opts + each.secondary_opts) for each in command.params}
            for name, command in commands.items()
        },
    }


def keys_of(value, path=()):
    """Every path to a value of a nested dictionary."""
    if not isinstance(value, dict):
        return {path: value}
    return {k: v for key, item in value.items() for k, v in keys_of(item, (*path, key)).items()}


if __name__ == "__main__":
    pinned = FOLDER / "interface.json"
    before = json.loads(pinned.read_text())
    if broken := keys_of(before).items() - keys_of(added_to(before, interface())).items():
        raise SystemExit(f"These promises are broken: {sorted(broken)}")
    pinned.write_text(json.dumps(added_to(before, interface()), indent=1) + "\n")
    for study in STUDIES:
        if not (target := FOLDER / f"format{FORMAT}" / study).exists():
            with TemporaryDirectory() as scratch, chdir(scratch):
                run_study(study).save(target, report=False)
