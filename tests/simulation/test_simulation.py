"""The public objects, against a plain OpenDSS loop and the studies that are built on them."""

import pickle

import numpy as np
import pandas as pd
import pytest

import cosim
from reference import bundled, plain_engine

HOURS = pd.date_range("2024-06-01", periods=3, freq="h")


def test_a_step_holds_what_opendss_reports_even_after_the_run_has_moved_on():
    table = pd.DataFrame({"Load.671_kw": [400, 1500, 900], "671_kvar": [100, 800, 0]}, HOURS)
    steps = list(cosim.Simulation("ieee13").run(table))
    engine = plain_engine(*bundled("ieee13"))
    for step, (time, (kw, kvar)) in zip(steps, table.iterrows(), strict=True):
        engine.Text.Command(f"Edit Load.671 kw={kw} kvar={kvar}")
        engine.Solution.Solve()
        names = [name.lower() for name in engine.Circuit.AllNodeNames()]
        volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
        assert (step.time, step.converged) == (time, True)
        assert step.v_pu[names].tolist() == pytest.approx(engine.Circuit.AllBusMagPu(), abs=1e-7)
        assert step.angle_deg[names].tolist() == pytest.approx(np.angle(volts, deg=True), abs=1e-5)
        assert step.loss_kw == pytest.approx(engine.Circuit.Losses()[0] / 1000, abs=1e-3)
        supply = -np.array(engine.Circuit.TotalPower())
        assert [step.source_kw, step.source_kvar] == pytest.approx(supply, abs=1e-2)
        engine.Circuit.SetActiveElement("Line.632645")
        theirs = np.hstack(
            [
                np.reshape(each, (-1, 2))
                for each in (engine.CktElement.Powers(), engine.CktElement.CurrentsMagAng())
            ]
        )
        places = list(zip([1, 1, 2, 2], engine.CktElement.NodeOrder(), strict=True))
        assert step.flows.loc["line.632645"].loc[places].to_numpy() == pytest.approx(
            theirs, abs=1e-3
        )
        for load in ("load.671", "load.646", "load.611"):
            engine.Circuit.SetActiveElement(load)
            assert step.powers.loc[load].tolist() == pytest.approx(
                engine.CktElement.TotalPowers(), abs=1e-3
            )
        for name in engine.Transformers.AllNames():
            engine.Transformers.Name(name)
            engine.Transformers.Wdg(2)
            assert step.settings[f"transformer.{name}"] == pytest.approx(engine.Transformers.Tap())


def test_a_setting_in_a_loop_takes_effect_in_the_next_step_and_ends_with_its_run():
    simulation, table = cosim.Simulation("ieee13"), pd.DataFrame(index=HOURS)
    seen = []
    for step in simulation.run(table):
        step.set("Capacitor.Cap1", steps=0)
        seen.append(step.settings["capacitor.cap1"])
    assert seen == [1, 0, 0]
    assert [step.settings["capacitor.cap1"] for step in simulation.run(table)] == [1, 1, 1]


@pytest.mark.parametrize(
    "extra",
    [
        "",
        "New LoadShape.s npts=5 mult=[.2 1 .5 .9 .1]\nNew Generator.g bus1=b kv=11 kw=300 yearly=s",
    ],
)
def test_draws_and_the_history_give_what_the_studies_find(small, history, extra):
    feeder = cosim.Feeder(small(extra))
    sampler, simulation = cosim.Sampler(feeder, history=history), cosim.Simulation(feeder)
    replayed = cosim.replay(feeder, history=history).hourly["loss_kw"][:48]
    assert [step.loss_kw for step in simulation.run(sampler.history[:48])] == pytest.approx(
        replayed, rel=1e-4
    )
    day = cosim.replay(feeder, history=history, sampled_day="3:2", seed=4).hourly["loss_kw"]
    week = sampler.draw(seed=4, sample=3)
    assert [step.loss_kw for step in simulation.run(week[24:48])] == pytest.approx(day, rel=1e-4)


def test_a_week_is_dated_in_its_season():
    sampler = cosim.Sampler("bus23")
    seasons = cosim.assess("bus23", case="base", samples=8).samples["season"]
    for number, season in enumerate(seasons, start=1):
        months = sampler.draw(sample=number).index.month
        assert season in {("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")[m % 12 // 3] for m in months}


def test_a_shape_that_opendss_does_not_follow_is_warned_of(small):
    feeder = small(
        "New LoadShape.d npts=2 mult=[.2 .4]\nNew Generator.g bus1=b kv=11 kw=99 daily=d"
    )
    with pytest.warns(UserWarning, match=r"does not follow the shape of generator\.g"):
        cosim.Simulation(feeder).run(pd.DataFrame(index=HOURS))


def test_a_failed_step_is_marked_and_warned_of(small):
    feeder = cosim.Feeder(small("Edit Load.farm vminpu=0 vlowpu=0"))
    with pytest.warns(UserWarning, match="01:00: the power flow did not converge"):
        steps = list(cosim.Simulation(feeder).run(pd.DataFrame({"farm": [400, 9e4, 400]}, HOURS)))
    assert [step.converged for step in steps] == [True, False, True]
    assert steps[1].v_pu.isna().all() and steps[1].powers.isna().all(axis=None)
    assert np.isnan(steps[1].loss_kw) and steps[2].loss_kw == pytest.approx(steps[0].loss_kw)
    with pytest.raises(cosim.ConvergenceError, match="no solution to read"):
        cosim.Meters(feeder).read(steps[1])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame({"671": [1, 2]}), "indexed by time"),
        (pd.DataFrame({"671": 1}, HOURS + pd.Timedelta("15min")), "whole hours.*00:15"),
        (pd.DataFrame({"671": 1}, HOURS[::-1]), "must rise"),
        (pd.DataFrame({"671": [1, None, 2]}, HOURS), "671 has no number at 2024-06-01 01:00"),
        (pd.DataFrame({"load.6711_kw": 1}, HOURS), "Did you mean 'load.671'"),
        (pd.DataFrame({"671_kvar": 1}, HOURS), "but not the active"),
        (pd.DataFrame({"671": 1, "Load.671_kW": 1}, HOURS), "repeats another"),
    ],
)
def test_a_table_that_cannot_be_run_is_refused_at_once(table, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation("ieee13").run(table)


def test_the_objects_pickle_and_print():
    feeder = cosim.Feeder("bus23", case="regulator")
    meters = cosim.Meters(feeder)
    objects = (
        cosim.Sampler(feeder),
        cosim.Simulation(feeder, controllers=lambda step: step.set("reg_a", tap=1.0)),
        meters,
        cosim.Estimator(feeder, meters, method="wls-lnr", pseudo_from="history"),
    )

    def first_hour(sampler, simulation, meters, estimator):
        step = next(simulation.run(sampler.draw()))
        return step, estimator(meters.read(step))

    found, again = first_hour(*objects), first_hour(*pickle.loads(pickle.dumps(objects)))
    for ours, theirs, copy in zip(found, again, pickle.loads(pickle.dumps(found)), strict=True):
        assert ours.v_pu.equals(theirs.v_pu) and ours.flows.equals(copy.flows)
    for each in (feeder, *objects, *found):
        assert repr(each).startswith(f"<{type(each).__name__} ") and len(repr(each)) < 100
