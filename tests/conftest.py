import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from cosim.cli import main

# The tests run side by side already. Those that are about workers ask for them.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

SMALL_FEEDER = """\
New Circuit.small bus1=src basekv=11 pu=1.02 r1=0 x1=0.01 r0=0 x0=0.01
New LineCode.wire nphases=3 units=km r1=0.4 x1=0.35 r0=0.7 x0=1.1 c1=9 c0=5 normamps=60
New Line.one bus1=src bus2=a linecode=wire length=4 units=km
New Line.two bus1=a bus2=b linecode=wire length=5 units=km
New Load.shop bus1=a kv=11 kw=600 kvar=200 vminpu=0.5 vmaxpu=1.5
New Load.farm bus1=b kv=11 kw=400 kvar=150 vminpu=0.5 vmaxpu=1.5
{extra}
Set VoltageBases=[11 0.4] NormVminpu=1
CalcVoltageBases
"""


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes under the test's folder, and returns the path."""

    def write_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def small(write):
    """Writes a three-bus feeder, with any further lines."""
    return lambda extra="": write("small.dss", SMALL_FEEDER.format(extra=extra))


@pytest.fixture
def history():
    """Ten weeks of the small feeder's two loads, from a Monday."""
    rng = np.random.default_rng(5)
    times = pd.date_range("2021-03-01", periods=70 * 24, freq="h")
    daily = 1 + 0.4 * np.sin((times.hour.to_numpy() - 8) / 24 * 2 * np.pi)
    weather = np.repeat(rng.normal(1, 0.15, 70), 24)
    shop, farm = (kw * daily * weather * rng.normal(1, 0.05, len(times)) for kw in (500, 300))
    columns = {"shop_kw": shop, "shop_kvar": shop * rng.uniform(0.2, 0.4, len(times)), "farm": farm}
    return pd.DataFrame(columns, index=times).round(3)


@pytest.fixture(scope="session")
def public():
    folder = os.environ.get("COSIM_PUBLIC_DATA")
    if not folder:
        pytest.skip("COSIM_PUBLIC_DATA does not name a folder with the public feeders")
    return Path(folder)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs a command line in the test's folder. Gives its exit status, output and errors."""

    def run_command(line):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["cosim", *shlex.split(line, comments=True)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run_command
