"""The least-loss search, on one line and one load whose optimum is known in closed form."""

from dataclasses import replace

import pandas as pd
import pytest

import cosim
from cosim.errors import ConvergenceError
from cosim.microgrid import optimum

QUIET = {"quiet": True, "report": False}
OHMS, KV, KW = 2.0, 10.0, 1000.0
R_PU = OHMS / KV**2


def droop(*buses, **columns):
    settings = {"p_droop_pu": 0.005, "q_droop_pu": 0.02, "f0_hz": 60.2, "v0_pu": 1.03}
    return pd.DataFrame({"bus": buses} | settings | columns)


@pytest.fixture
def line(tmp_path):
    def write(load, more=""):
        path = tmp_path / "line.dss"
        path.write_text(
            f"new circuit.line bus1=a basekv={KV}\n"
            f"new line.ab bus1=a bus2=b r1={OHMS} r0={OHMS} x1=1e-3 x0=1e-3 c1=0 c0=0 length=1\n"
            f"new load.b bus1=b kv={KV} kw={KW} kvar=0 {load}\n{more}\n"
            f"set voltagebases=[{KV}]\ncalcvoltagebases\n"
        )
        return path

    return write


def best(feeder, table=None, **options):
    table = droop("a") if table is None else table
    return cosim.island(feeder, droop=table, optimize=True, **QUIET | options)


def test_the_search_settles_where_a_load_turns_into_an_impedance(line):
    # The current falls with the voltage up to vmaxpu, and rises beyond it.
    summary = best(line("model=1 vminpu=0.8 vmaxpu=1.05")).summary
    assert summary["loss_kw"] == pytest.approx(KW * R_PU / 1.05**2, rel=5e-4)
    assert summary["v_min_pu"] == pytest.approx(1.05, abs=2e-4)
    assert summary["frequency_hz"] == pytest.approx(60, abs=6e-5)


def test_a_search_that_does_not_settle_is_an_error(line, monkeypatch):
    monkeypatch.setattr(optimum, "_MOST_REFRESHES", 3)
    with pytest.raises(ConvergenceError, match=r"settings did not converge.*vmaxpu"):
        best(line("model=1 vminpu=0.8 vmaxpu=1.05"))


@pytest.mark.parametrize(("setting", "error"), [("f0", 1e-4), ("v0", 1e-3)])
def test_settings_that_miss_the_frequency_or_a_limit_are_an_error(
    line, monkeypatch, setting, error
):
    def wrong(*arguments, right=optimum.settings_for):
        found = right(*arguments)
        return replace(found, **{setting: getattr(found, setting) + error})

    monkeypatch.setattr(optimum, "settings_for", wrong)
    with pytest.raises(ConvergenceError, match="should give 60 Hz and"):
        best(line("model=1 vminpu=0.8 vmaxpu=1.2"))


def test_no_loss_is_saved_by_lowering_the_voltage_of_an_impedance(line):
    result = best(line("model=2"))
    expected = KW * (1.03 / (1 + R_PU)) ** 2
    assert result.summary["load_before_kw"] == pytest.approx(expected, rel=1e-5)
    assert result.summary["load_kw"] == pytest.approx(expected, rel=1e-5)
    assert result.summary["loss_kw"] == pytest.approx(R_PU * expected, rel=1e-5)
    assert not result.notes


def test_limits_that_force_less_load_serve_all_they_can_and_say_so(line, tmp_path):
    result = best(line("model=2"), vmax=1.0, out=tmp_path / "best", report=True)
    assert result.summary["load_kw"] == pytest.approx(KW / (1 + R_PU) ** 2, rel=1e-5)
    page = (tmp_path / "best" / "report.html").read_text("utf-8")
    for text in ("58.5 kW less load", "serves 961.2 kW of load", "serve 1,020 kW"):
        assert text in page


def test_other_generation_is_not_taken_off_the_load(line):
    feeder = line("model=1", f"new generator.g bus1=b kv={KV} kw=300 pf=1")
    summary = cosim.island(feeder, droop=droop("a"), **QUIET).summary
    assert summary["load_kw"] == pytest.approx(KW)
    assert summary["load_before_kw"] is None


@pytest.mark.public
@pytest.mark.parametrize(
    ("master", "table"),
    [
        ("ieee37/ieee37.dss", droop("701", "733")),
        ("ieee123/IEEE123Master.dss", droop("13", "60", "97", s_max_kva=2000)),
    ],
)
def test_the_optimum_of_a_public_feeder_keeps_its_promises(public, master, table):
    feeder = public / "feeders" / master
    found = best(feeder, table)
    again = cosim.island(feeder, droop=found.droop, **QUIET)
    summary = again.summary
    assert summary["frequency_hz"] == pytest.approx(60, abs=6e-5)
    assert 0.9 - 1e-5 < summary["v_min_pu"] < summary["v_max_pu"] < 1.1 + 1e-5
    assert summary["loss_kw"] < 0.95 * found.summary["loss_before_kw"]
    served_kw = again.generators.p_kw.sum() - summary["loss_kw"]
    assert served_kw == pytest.approx(found.summary["load_kw"], abs=0.01)
    assert served_kw > found.summary["load_before_kw"] - 0.01
