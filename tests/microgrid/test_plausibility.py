"""Droops typed in the wrong unit. One generator feeds a load at its own bus, so f = f0 − sp·P."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.bundled import FEEDERS
from cosim.errors import ConvergenceError, StudyError
from cosim.microgrid.feeder import IslandedFeeder
from cosim.network.equipment import Feeds
from cosim.tables.inputs import Inputs

QUIET = {"quiet": True, "report": False}


def droop(**columns):
    settings = {"p_droop_pu": 0.005, "q_droop_pu": 0.02, "f0_hz": 60, "v0_pu": 1}
    return pd.DataFrame({"bus": ["b"]} | settings | columns)


@pytest.fixture
def feeder(tmp_path):
    """It draws 1 MW and 0.1 Mvar, and three times as much in the third hour of a day."""
    path = tmp_path / "one.dss"
    path.write_text(
        "new circuit.one bus1=a basekv=10\n"
        "new line.ab bus1=a bus2=b r1=1 r0=1 x1=1 x0=1 c1=0 c0=0 length=1\n"
        f"new loadshape.day npts=24 interval=1 mult=[1 1 3 {'1 ' * 21}]\n"
        "new load.b bus1=b kv=10 kw=1000 kvar=100 vminpu=0.1 vlowpu=0.05 daily=day\n"
        "set voltagebases=[10]\ncalcvoltagebases\n"
    )
    return path


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"p_droop_pu": 4}, r"-180\.0 Hz.*per unit on 1 MVA.*write 0\.04 divided"),
        ({"p_droop_pu": 4, "s_max_kva": 2000}, r"4 % on its 2 MVA, write 0\.02\."),
        ({"q_droop_pu": 5}, r"0\.50 pu.*q_droop_pu is 5.*write 0\.05"),
        ({"v0_pu": 0.6}, r"0\.60 pu.*Check v0_pu"),
    ],
)
def test_an_absurd_state_is_an_error_that_names_the_setting(feeder, columns, message):
    with pytest.raises(StudyError, match=message):
        cosim.island(feeder, droop=droop(**columns), **QUIET)


@pytest.mark.parametrize("name", ["bus33", "ieee13"])
def test_a_q_droop_that_leaves_no_power_flow_is_named(name):
    table = pd.read_csv(FEEDERS[name].folder / "droop.csv").assign(q_droop_pu=5)
    with pytest.raises(ConvergenceError, match="q_droop_pu is 5"):
        cosim.island(name, droop=table, **QUIET)


@pytest.mark.parametrize(
    ("columns", "hz", "cause"),
    [({"p_droop_pu": 0.05}, "57.00", "p_droop_pu is 0.05"), ({"f0_hz": 63}, "62.70", "f0_hz")],
)
def test_a_frequency_far_from_nominal_has_a_note(feeder, columns, hz, cause):
    [note] = cosim.island(feeder, droop=droop(**columns), **QUIET).notes
    assert f"{hz} Hz" in note
    assert cause in note


def test_a_steep_droop_is_right_for_a_small_island(feeder):
    feeder.write_text(feeder.read_text().replace("kw=1000 kvar=100", "kw=10 kvar=1"))
    result = cosim.island(feeder, droop=droop(p_droop_pu=1, q_droop_pu=2), **QUIET)
    assert result.summary["frequency_hz"] == pytest.approx(59.4)
    assert not result.notes


def test_an_absurd_hour_fails_with_its_cause_and_the_next_is_solved(feeder):
    island = IslandedFeeder(Inputs(), cosim.Feeder(feeder), droop(p_droop_pu=0.05))
    stepper = island._stepper(Feeds(), 1e-9)
    [(hour, cause)] = stepper.advance(np.empty((4, 0), complex)).failures.items()
    assert hour == 2
    assert "51.0 Hz" in cause
    assert "p_droop_pu is 0.05" in cause


@pytest.mark.parametrize("study", [cosim.measure, cosim.validate])
def test_no_readings_are_made_at_an_absurd_frequency(study):
    table = pd.read_csv(FEEDERS["ieee13"].folder / "droop.csv").assign(p_droop_pu=4)
    with pytest.raises(ConvergenceError, match="No hour"):
        study("ieee13", droop=table, days=1, jobs=1, **QUIET)


def test_a_surplus_of_reactive_power_is_not_called_an_overload(feeder):
    feeder.write_text(feeder.read_text().replace("kvar=100", "kvar=-500"))
    with pytest.raises(StudyError, match=r"surplus of 500 kvar.*absorb only 200 kvar"):
        cosim.island(feeder, droop=droop(q_min_kvar=-200), **QUIET)


def test_a_part_with_another_source_is_no_part_of_the_island(feeder):
    other = "new vsource.two bus1=x basekv=10\nnew line.xy bus1=x bus2=y\n"
    other += "new load.y bus1=y kv=10 kw=500\nset voltagebases"
    feeder.write_text(feeder.read_text().replace("set voltagebases", other))
    result = cosim.island(feeder, droop=droop(), **QUIET)
    assert result.summary["load_kw"] == pytest.approx(1000)
    assert any("not connected to any droop generator: load.y." in note for note in result.notes)
    with pytest.raises(cosim.InputError, match="b and y are not connected"):
        cosim.island(feeder, droop=pd.concat([droop(), droop(bus=["y"])]), **QUIET)
