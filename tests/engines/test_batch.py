"""The batch engine against OpenDSS, hour by hour, and the audit that joins them."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.engines.opendss.stepping import Stepper
from cosim.simulation import batch_units
from cosim.simulation.statistics import RunningStatistics

REGULATOR = """
    Edit Line.two bus1=r
    New Transformer.reg buses=[a r] kvs=[11 11] kvas=[3000 3000] xhl=0.1
    New RegControl.reg transformer=reg winding=2 ptratio=52.9 vreg=121 band=1 ctprim=50 {}
"""
BANK = """
    New Capacitor.c bus1=b kv=11 {}
    New CapControl.c capacitor=c element=Line.two ptratio=52.9 ctratio=1 {}
"""
PANELS = """
    New LoadShape.sun npts=24 mult=[0 0 0 0 0 0 .05 .17 .3 .5 .8 1 1 .9 .7 .4 .17 .05 0 0 0 0 0 0]
    New XYCurve.eff npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
    New XYCurve.vv npts=4 xarray=[0.5 0.99 1.03 1.5] yarray=[0.6 0.6 -0.6 -0.6]
    New PVSystem.roof bus1=b kv=11 pmpp=1100 kva=1000 daily=sun {}
"""
VOLT_VAR = "\nNew InvControl.vv mode=voltvar vvc_curve1=vv "


def both(feeder, case=None, history=None, scenarios=3, hours=72):
    """The same sampled hours from the batch engine, and from OpenDSS at a tight tolerance."""
    opened = cosim.Feeder(feeder, case=case)
    sampler = cosim.Sampler(opened, history=history)
    circuit, assignment = opened._circuit, sampler._assignment
    weeks = list(islice(sampler._series.samples(0), scenarios))
    series = np.reshape(weeks, (scenarios, 168, -1))[:, :hours]
    flow = batch_units.batch_flow(circuit, assignment, series.shape[2])
    ours = flow.advance(flow.start(scenarios), series)
    stepper = Stepper(circuit.script, assignment.feeds, 1e-9)
    for scenario, each in enumerate(series):
        stepper.restart()
        yield (
            ours.during(scenario * hours, (scenario + 1) * hours),
            stepper.advance(assignment.feed_values(each)),
        )


def assert_alike(pairs, pu=1e-6):
    for ours, theirs in pairs:
        assert ours.failures == theirs.failures
        assert np.array_equal(ours.settings, theirs.settings, equal_nan=True)
        assert np.abs(ours.voltages - theirs.voltages)[theirs.solved].max() < pu
        for name in ("source_kva", "der_kva", "der_available_kw"):
            assert getattr(ours, name) == pytest.approx(
                getattr(theirs, name), abs=1e5 * pu, nan_ok=True
            )
    return theirs


@pytest.mark.parametrize("model", [1, 2, 3, 4, 5, 8])
def test_each_load_model_in_each_of_its_voltage_zones(small, history, model):
    extra = f"""
        New Load.lopsided bus1=b.1.2 phases=1 conn=delta kv=11 kw=150 kvar=40
        New Load.steady bus1=a.3 phases=1 kv=6.35 kw=90 kvar=10 status=fixed
        BatchEdit Load..* model={model} vminpu=1.0 vmaxpu=1.008 cvrwatts=0.8 cvrvars=3
        BatchEdit Load..* zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.9]
        Edit Load.farm conn=delta
        Set LoadMult=1.3
    """
    magnitudes = np.abs(assert_alike(both(small(extra), history=history)).voltages[:, 3:])
    assert magnitudes.min() < 1.0 < 1.008 < magnitudes.max()


@pytest.mark.parametrize(
    "extra",
    [
        "New Generator.g bus1=b kv=11 kw=500 pf=0.9 vmaxpu=1.015\nSet GenMult=0.8",
        "New Generator.g bus1=b kv=11 kw=500 kvar=-100 model=2 conn=delta",
        PANELS.format("effcurve=eff %cutin=25 %cutout=10 pf=-0.9"),
        PANELS.format("kvar=300 wattpriority=yes varfollowinverter=yes"),
        PANELS.format("%pmpp=70 pf=0.8 kvarmax=400"),
        "New Load.stalls bus1=b kv=11 kw=20 model=8 zipv=[0 0 1 0 0 1 1.005]",
        "New Vsource.other bus1=b basekv=11 pu=1.01 mvasc3=20 mvasc1=20",
    ],
)
def test_generators_pv_systems_and_other_injections(small, history, extra):
    assert_alike(both(small(extra), history=history))


@pytest.mark.parametrize(
    "extra",
    [
        REGULATOR.format(""),
        REGULATOR.format("r=3 x=2 ptphase=max maxtapchange=1"),
        REGULATOR.format("ldc_z=5"),
        REGULATOR.format("vreg=120.6 band=3 vlimit=121.3"),
        REGULATOR.format("bus=b.2 ptphase=1 inversetime=yes"),
        BANK.format("kvar=300", "type=voltage terminal=2 on=120.5 off=121.8"),
        BANK.format("kvar=200 conn=delta", "type=voltage on=209.6 off=210.9"),
        BANK.format("kvar=150 numsteps=3", "type=kvar on=45 off=-15"),
        BANK.format("kvar=100", "type=current on=17 off=12 ctphase=avg"),
        BANK.format("kvar=100", "type=current on=17 off=12 voltoverride=yes vmin=121 vmax=125"),
        BANK.format("kvar=100", "type=time on=8 off=19"),
        BANK.format("kvar=100", "type=time on=20 off=5"),
        BANK.format("kvar=100", "type=pf on=0.96 off=-0.98"),
        REGULATOR.format("delay=30") + BANK.format("kvar=150", "type=kvar on=110 off=-60 delay=10"),
    ],
)
def test_controls_move_as_opendss_moves_them(small, history, extra):
    pairs = list(both(small(extra), history=history))
    assert_alike(pairs)
    settings = np.vstack([theirs.settings[theirs.solved] for _, theirs in pairs])
    assert np.ptp(settings, axis=0).all()


@pytest.mark.parametrize(
    ("panels", "control"),
    [
        ("", "refreactivepower=varmax deltaq_factor=0.4"),
        ("kvarmax=300 pmpp=800", "deltaq_factor=0.3"),
        ("varfollowinverter=yes", "refreactivepower=varmax varchangetolerance=0.001"),
    ],
)
def test_volt_var_curves(small, history, panels, control):
    """Both stop within the control's own tolerance of the curve, which is about 1e-4 pu here."""
    last = assert_alike(
        both(small(PANELS.format(panels) + VOLT_VAR + control), history=history), 1e-4
    )
    assert np.ptp(last.der_kva.imag) > 100


@pytest.mark.parametrize("case", ["base", "capacitors", "regulator", "all"])
def test_the_cases_of_bus23(case):
    assert_alike(both("bus23", case, scenarios=2))


@pytest.mark.public
@pytest.mark.parametrize(
    "master",
    [
        "ieee37/ieee37.dss",
        "ieee123/IEEE123Master.dss",
        "ieee8500/Master-unbal.dss",
        "au_lv_n_4wire/Master.dss",
    ],
)
def test_public_feeders(public, master):
    assert_alike(both(public / "feeders" / master, scenarios=1, hours=24))


def test_controls_that_hunt_fail_the_same_hours(small, history):
    hunting = BANK.format("kvar=600", "type=voltage terminal=2 on=121.5 off=121.6")
    light = "Edit Load.shop kw=1\nEdit Load.farm kw=1"
    for ours, theirs in both(small(hunting + light), history=history, scenarios=1, hours=48):
        assert 0 < len(theirs.failures) < 48
        assert ours.failures == theirs.failures


def test_an_assessment_is_opendss_s_own_whatever_the_workers(tmp_path):
    options = {"case": ["base", "voltvar"], "samples": 40}
    truth = cosim.assess("bus23", **options, jobs=1)
    ours = cosim.assess("bus23", **options, engine="batch", jobs=1, out=tmp_path)
    assert (ours.summary["engine"], len(ours.summary["audit"]["samples"])) == ("batch", 3)
    assert "OpenDSS solved 3 of them again" in (tmp_path / "report.html").read_text("utf-8")
    for name in ("loss_mwh", "violation_pu_h", "tap_operations", "der_absorbed_mvarh"):
        for found, expected in (
            (each.summary[group]["voltvar"][name] for each in (ours, truth))
            for group in ("cases", "differences")
        ):
            assert found["mean"] == pytest.approx(expected["mean"], rel=2e-3)
            assert 0.995 < np.ptp(found["ci95"]) / np.ptp(expected["ci95"]) < 1.05
    pairs = ours.audit.query("indicator == 'loss_mwh'").merge(truth.samples)
    assert pairs["opendss"].tolist() == pytest.approx(pairs["loss_mwh"].tolist())
    means = [each.buses.filter(regex="(?<!margin)$") for each in (ours, truth)]
    pd.testing.assert_frame_equal(*means, rtol=0.01, atol=3)
    again = cosim.assess("bus23", **options, engine="batch", jobs=2)
    pd.testing.assert_frame_equal(again.buses, ours.buses, check_exact=True)


@pytest.fixture
def biased(monkeypatch):
    """Makes the batch engine draw this share too much of every load."""
    honest = batch_units.batch_flow

    def bias(share):
        def flow(circuit, assignment, count):
            links = tuple(
                replace(link, scale=link.scale * (1 + share)) for link in assignment.links
            )
            return honest(circuit, replace(assignment, links=links), count)

        monkeypatch.setattr(batch_units, "batch_flow", flow)

    return bias


def test_the_audit_removes_a_small_bias_and_overrules_a_large_one(small, history, biased):
    def loss(**options):
        result = cosim.assess(small(), history=history, samples=64, vmin=0.9, jobs=1, **options)
        return result, result.summary["cases"]["base"]["loss_mwh"]

    _, truth = loss()
    biased(0.004)
    result, found = loss(engine="batch")
    assert result.samples["loss_mwh"].mean() > 1.006 * truth["mean"]
    assert found["mean"] == pytest.approx(truth["mean"], rel=1e-3)
    assert np.ptp(found["ci95"]) > np.ptp(truth["ci95"])
    biased(0.1)
    result, found = loss(engine="batch")
    assert (result.summary["engine"], found) == ("opendss", truth)
    assert any("loss_mwh differs from" in note for note in result.notes)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        ("New Storage.s bus1=b kv=11", "does not model storage.s"),
        (REGULATOR.format("reversible=yes"), "reversible=yes in regcontrol.reg"),
        ("Edit Load.farm model=6", "model=6 in load.farm"),
        (
            PANELS.format("conn=delta")
            + VOLT_VAR
            + "varchangetolerance=9 voltagechangetolerance=9",
            "pvsystem.roof, which is not grounded",
        ),
        ("Set CktModel=positive", "a positive-sequence model"),
    ],
)
def test_what_is_not_modelled_is_left_to_opendss(small, history, extra, reason):
    result = cosim.assess(small(extra), history=history, samples=2, engine="batch", jobs=1)
    assert result.summary["engine"] == "opendss"
    assert any(reason in note for note in result.notes)


def test_audited_intervals_hold_the_true_mean():
    rng, held = np.random.default_rng(0), 0
    for _ in range(400):
        truth = rng.normal(10, 1, 96)
        quick, running = 0.9 * truth + rng.normal(0, 0.3, 96), RunningStatistics()
        running.add(quick)
        running.audit((truth - quick)[rng.choice(96, 5, replace=False)])
        held += abs(running.mean - 10) <= running.margin
    assert 0.94 <= held / 400 < 0.995


@given(values=st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=30), cut=st.integers(0, 30))
def test_a_tally_is_the_same_in_any_batches(values, cut):
    running = RunningStatistics()
    for part in np.split(np.array(values), [cut]):
        running.add(part)
    assert (running.mean, running.std) == pytest.approx(
        (np.mean(values), np.std(values, ddof=1)), abs=1e-9
    )


@pytest.mark.parametrize(
    ("indicator", "by"),
    [
        ("v_min_pu", 0.002),
        ("v_max_pu", -0.002),
        ("tap_operations", 300),
        ("capacitor_switchings", 160),
        ("der_injected_mvarh", 30),
        ("der_absorbed_mvarh", 30),
    ],
)
def test_the_audit_judges_extremes_counts_and_vars(small, history, monkeypatch, indicator, by):
    honest = batch_units.BatchUnit.run

    def skewed(unit):
        arrays = honest(unit)
        [key] = [key for key in arrays if key.endswith(f":total.{indicator}")]
        return arrays | {key: arrays[key] + by}

    feeder = small(REGULATOR.format("") + PANELS.format("pf=0.95"))
    options = {"history": history, "samples": 4, "engine": "batch", "jobs": 1}
    assert cosim.assess(feeder, **options).summary["engine"] == "batch"
    monkeypatch.setattr(batch_units.BatchUnit, "run", skewed)
    assert any(
        f"{indicator} differs from" in note for note in cosim.assess(feeder, **options).notes
    )


def test_a_feeder_with_no_load_is_left_to_opendss(small):
    result = cosim.assess(small("BatchEdit Load..* enabled=no"), samples=1, engine="batch", jobs=1)
    assert any("a feeder with no load" in note for note in result.notes)
