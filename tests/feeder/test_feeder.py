import pickle

import numpy as np
import pandas as pd
import pytest

import cosim
from reference import bundled, plain_engine


def test_the_admittance_matrix_is_that_of_opendss_without_its_loads_and_source():
    feeder, engine = cosim.Feeder("ieee13"), plain_engine(*bundled("ieee13"))
    engine.Text.Command("Set ControlMode=off")
    engine.Text.Command("BatchEdit Load..* enabled=no")
    engine.Text.Command("BatchEdit Vsource..* enabled=no")
    engine.Solution.BuildYMatrix(2, True)
    names = [name.lower() for name in engine.Circuit.YNodeOrder()]
    theirs = np.array(engine.Circuit.SystemY()).view(complex).reshape(len(names), -1)
    theirs = pd.DataFrame(theirs, names, names).loc[feeder.nodes.index, feeder.nodes.index]
    assert feeder.admittance.toarray() == pytest.approx(theirs.to_numpy(), rel=1e-9, abs=1e-9)


def test_the_tables_describe_the_feeder(small):
    feeder = cosim.Feeder(
        small(
            "New Line.tie bus1=src bus2=b linecode=wire length=9 units=km\nOpen Line.tie 2\n"
            "New Capacitor.c bus1=b kv=11 kvar=[100 100] numsteps=2\n"
            "New Transformer.t buses=[b lv] kvs=[11 0.4] kvas=[100 100] taps=[1 1.025]"
        )
    )
    assert feeder.elements.loc["load.farm"].tolist() == ["b", 400, 150]
    assert feeder.nodes.loc["lv.2", "base_kv"] == pytest.approx(0.4 / 3**0.5)
    assert feeder.devices[["kind", "setting", "high"]].T.to_dict("list") == {
        "capacitor.c": ["steps", 2, 2],
        "transformer.t": ["tap", 1.025, 1.1],
        "line.tie": ["closed", 0, 1],
    }


def test_a_feeder_outlives_its_files_and_any_study_takes_it(small, write, history):
    master, case = small(), write("more.dss", "Set LoadMult=1.2")
    calls = {
        cosim.inspect: {},
        cosim.assess: {"samples": 2, "history": history},
        cosim.replay: {"typical_days": 1, "history": history},
        cosim.measure: {"history": history},
        cosim.observe: {},
        cosim.place_meters: {"check_draws": 0},
        cosim.place_pmus: {},
    }
    by_path = {study: study(master, case=case, **options) for study, options in calls.items()}
    feeder = pickle.loads(pickle.dumps(cosim.Feeder(master, case=case)))
    master.unlink(), case.unlink()
    for study, options in calls.items():
        assert study(feeder, **options).summary == by_path[study].summary
    with pytest.raises(cosim.InputError, match=r"already has the case more\. Leave out `case`"):
        cosim.inspect(feeder, case="base")


def test_a_feeder_with_no_case_stands_for_its_name():
    feeder = cosim.Feeder("bus23")
    for cases in (None, ["regulator", "base"]):
        ours, theirs = (cosim.replay(f, case=cases, typical_days=1) for f in (feeder, "bus23"))
        assert ours.summary == theirs.summary
