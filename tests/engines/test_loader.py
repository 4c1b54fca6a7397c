from pathlib import Path

import opendssdirect
import pandas as pd
import pytest

import cosim
from conftest import SMALL_FEEDER
from reference import PUBLIC_FEEDERS, bundled, largest_error, node_voltages, plain_engine

PLAIN = SMALL_FEEDER.format(extra="")


@pytest.fixture
def plain_loss(write):
    return plain_engine(write("plain/master.dss", PLAIN)).Circuit.Losses()[0] / 1000


def files_under(folder):
    return sorted(Path(folder).rglob("*"))


def test_inspect_reports_opendss_own_solution(small):
    result, dss = cosim.inspect(small()), plain_engine(small())
    assert largest_error(result.voltages, node_voltages(dss)) < 1e-8
    assert result.summary["loss_kw"] == pytest.approx(dss.Circuit.Losses()[0] / 1000)
    assert any("these buses are below 1 pu: b" in note for note in result.notes)


def test_a_feeder_written_on_windows(write, tmp_path, plain_loss, monkeypatch):
    lines = PLAIN.replace("bus1=b ", "bus1=é ").replace("bus2=b ", "bus2=é ").splitlines()
    write("my feeder (é)/Parts/Lines.DSS", "\r\n".join(lines[1:4]).encode("cp1252"))
    write("my feeder (é)/Data/Shape One.CSV", "0.5\n1\n")
    master = write(
        "my feeder (é)/master.txt",
        "\n".join(
            [
                lines[0],
                "/* a block\nRedirect nowhere.dss\n*/",
                r"redir parts\LINES  ! Redirect nowhere.dss",
                r'New Loadshape.s npts=2 mult=(file="data\shape one.csv")',
                r"New Loadshape.t npts=2 csvfile=[DATA\Shape one.csv]",
                *lines[4:],
                "BusCoords missing.csv",
                "Solve mode=daily number=24",
                "Show voltages\nExport currents\nPlot profile",
            ]
        ),
    )
    monkeypatch.chdir(tmp_path / "plain")
    opendssdirect.Basic.AllowChangeDir(True)
    before = files_under(tmp_path)
    result = cosim.inspect(master)
    assert result.summary["loss_kw"] == pytest.approx(plain_loss)
    assert "é" in set(result.voltages["bus"])
    notes = " ".join(result.notes)
    assert all(word in notes for word in ("letter case", "missing.csv", "export", "set mode"))
    assert (Path.cwd(), files_under(tmp_path)) == (tmp_path / "plain", before)
    assert opendssdirect.Basic.AllowChangeDir()


def test_a_late_base_frequency_is_applied_and_does_not_leak(write, plain_loss):
    first, *rest = PLAIN.splitlines()
    late = write("late.dss", "\n".join([first, "Set DefaultBaseFrequency=50", *rest]))
    assert cosim.inspect(late).summary["v_min_pu"] > 0.9
    loss = cosim.inspect(write("after.dss", PLAIN)).summary["loss_kw"]
    assert loss == pytest.approx(plain_loss, rel=1e-7)


def test_voltage_bases_are_completed(write, small):
    step_down = "New Transformer.t buses=[b low] kvs=[11 0.69] kvas=[100 100]"
    bare = write("bare.dss", PLAIN.partition("Set VoltageBases")[0] + step_down)
    for result in (cosim.inspect(bare), cosim.inspect(small(), case=write("c.dss", step_down))):
        assert result.summary["levels_kv"] == [11, 0.69]
        assert result.voltages["v_pu"].between(0.95, 1.03).all()


@pytest.mark.parametrize(("kv", "base_kv"), [(0.433, 0.4), (0.48, 0.48)])
def test_a_new_bus_takes_the_listed_base_that_fits_it(write, small, kv, base_kv):
    step_down = f"New Transformer.t buses=[b low] kvs=[11 {kv}] kvas=[100 100]"
    uncalculated = write("bare.dss", PLAIN.replace("CalcVoltageBases", step_down))
    for feeder in (
        cosim.Feeder(uncalculated),
        cosim.Feeder(small(), case=write("c.dss", step_down)),
    ):
        assert feeder.nodes.loc["low.1", "base_kv"] == pytest.approx(base_kv / 3**0.5)
        assert ["voltage is used: low." in note for note in feeder.notes] == [True] * (kv == 0.48)


@pytest.mark.parametrize(
    ("extra", "nodes"),
    [
        ("Open Line.two 1 2", "b.2"),
        ("Edit Load.farm conn=delta\nOpen Line.two 1 2", "b.2"),
        (
            "New Transformer.t buses=[b lv] kvs=[11 0.12]\nNew Load.x bus1=lv.1 phases=1 kv=0.07",
            "lv.1",
        ),
    ],
)
def test_a_load_whose_voltage_is_not_judged_is_noted(small, history, extra, nodes):
    notes = cosim.replay(small(extra), history=history[:24], jobs=1).notes
    assert any(f"no voltage limit applies to them: {nodes}. Look for" in note for note in notes)


def test_voltage_bases_in_volts_are_refused(write):
    with pytest.raises(cosim.InputError, match=r"Every bus .* Set VoltageBases"):
        cosim.inspect(write("volts.dss", PLAIN.replace("[11 0.4]", "[11000]")))


def test_disabling_a_misspelt_element_is_noted(small):
    [note] = cosim.Feeder(small("Disable Load.frm\nDisable Load.shop\nEnable Load.*")).notes
    assert note.endswith("ignores the edits: load.frm.")


def test_a_case_is_found_in_any_letter_case(write, small):
    write("Cases/Big.DSS", "Edit Load.farm kw=900")
    assert cosim.Feeder(small(), case="big").elements.loc["load.farm", "rated_kw"] == 900
    with pytest.raises(cosim.InputError, match=r"name of a \.dss file, not 5"):
        cosim.Feeder(small(), case=5)


@pytest.mark.parametrize("commands", ["Edit Load.farm kw=9\nEdit Load.shop kw=9", "kw=9 " * 99])
def test_commands_in_place_of_a_path_are_refused(small, commands):
    for feeder, case in ((commands, None), (small(), commands)):
        with pytest.raises(cosim.InputError, match="Save your OpenDSS commands"):
            cosim.Feeder(feeder, case=case)


def test_controls_that_the_files_turn_off_are_named(small, write):
    off = write("off.dss", "Set ControlMode=Off")
    assert any("do not act: regcontrol." in note for note in cosim.Feeder("ieee13", case=off).notes)
    assert cosim.Feeder(small(), case=off).notes == cosim.Feeder(small()).notes


def test_the_frequency_is_that_of_the_solution_however_it_is_set(small, write):
    text = small().read_text().replace("x0=0.01", "x0=0.01 frequency=50\nSet BaseFrequency=50", 1)
    feeder = write("fifty.dss", text)
    assert cosim.inspect(feeder).summary["frequency_hz"] == 50
    droop = {"bus": ["a"], "p_droop_pu": 0.004, "q_droop_pu": 0.01, "f0_hz": 50.2, "v0_pu": 1.02}
    island = cosim.island(feeder, droop=pd.DataFrame(droop | {"s_max_kva": 2000})).summary
    supplied_mw = (island["load_kw"] + island["loss_kw"]) / 1000
    assert island["frequency_hz"] == pytest.approx(50.2 - 50 * 0.004 * supplied_mw)
    assert island["opendss_difference_pu"] < 1e-6


@pytest.mark.parametrize("control", ["", "New RegControl.r transformer=t winding=2 ptratio=2"])
def test_a_transformer_with_no_tap_range(small, history, control):
    fixed = "New Transformer.t buses=[b low] kvs=[11 0.4]"
    options = {"history": history[:24], "controllers": [lambda step: None], "jobs": 1}
    expected = cosim.replay(small(fixed), **options).hourly["loss_kw"].tolist()
    feeder = small(f"{fixed} mintap=1 maxtap=1\n{control}")
    result = cosim.replay(feeder, **options)
    assert result.hourly["loss_kw"].tolist() == pytest.approx(expected)
    assert result.summary["cases"]["base"]["tap_operations"]["total"] == 0
    if control:
        notes = cosim.assess(feeder, history=history, samples=1, engine="batch", jobs=1).notes
        assert any("has no tap range" in note for note in notes)


def test_dead_sections_and_neutrals_are_named_and_not_judged(small):
    extra = """
        New Line.cut bus1=b bus2=island linecode=wire length=1
        New Load.lost bus1=island kv=11 kw=50
        Open Line.cut 1
        New Transformer.t buses=[b low.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[100 100]
        New Reactor.earth phases=1 bus1=low.4 r=5 x=0
        New Load.home phases=1 bus1=low.1.4 kv=0.23 kw=5
    """
    summary = cosim.inspect(small(extra)).summary
    assert summary["dead_nodes"] == ["island.1", "island.2", "island.3"]
    assert summary["neutrals"] == ["low.4"]
    assert summary["v_min_pu"] > 0.95
    assert any("load.lost" in note for note in summary["notes"])


def test_an_ungrounded_bus_is_judged_line_to_line(small):
    extra = """
        New Transformer.t buses=[b low] conns=[delta delta] kvs=[11 0.4] kvas=[100 100]
        New Capacitor.leak phases=1 bus1=low.1 kv=0.23 kvar=1
    """
    result = cosim.inspect(small(extra))
    assert result.voltages.query("bus == 'low'")["v_pu"].max() > 1.5
    assert 0.95 < result.summary["v_min_pu"] < result.summary["v_max_pu"] < 1.03


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "Redirect lines.dss", r"line 10: there is no file 'lines\.dss'"),
        (PLAIN + "New Line.x bus1=b bus2=c linecode=nope", r"line 10: OpenDSS says.*nope"),
        (PLAIN + "New Load.x bus1=b kww=1", r"line 10: OpenDSS has no Load property 'kww'.*'kw'"),
        (PLAIN + "Frobnicate", r"line 10: OpenDSS has no command"),
        (PLAIN + "Redirect BAD.dss", r"line 10.*in a loop"),
        (PLAIN + "Edit Vsource.source frequency=50", "zero volts"),
        ("New Line.x bus1=a bus2=b", "defines no circuit"),
    ],
)
def test_a_bad_feeder_is_refused_by_file_line_and_cause(write, text, message):
    with pytest.raises(cosim.InputError, match=rf"bad\.dss.*{message}"):
        cosim.inspect(write("bad.dss", text))


def test_a_feeder_that_does_not_converge(small):
    with pytest.raises(
        cosim.ConvergenceError, match=r"small\.dss: the power flow did not converge"
    ):
        cosim.inspect(small("New Load.huge bus1=b kv=11 kw=90000 vminpu=0 vlowpu=0"))


def test_a_feeder_whose_controls_hunt(small):
    hunting = """
        New Capacitor.c bus1=b kv=11 kvar=2000
        New CapControl.c capacitor=c element=Line.two terminal=2 type=voltage ptratio=1
        ~ onsetting=6400 offsetting=6410
    """
    with pytest.raises(cosim.ConvergenceError, match="the controls did not settle"):
        cosim.inspect(small(hunting))
    assert cosim.inspect(small()).summary["loss_kw"] > 0


@pytest.mark.public
@pytest.mark.parametrize("taps", [None, (1.0625, 1.05, 1.06875)])
def test_ieee13_agrees_with_the_public_model(public, write, taps):
    """With the regulators acting, and at the taps that the public file gives as published."""
    held = [f"Transformer.reg{n}.taps=[1 {tap}]" for n, tap in enumerate(taps or (), 1)]
    case = taps and write("taps.dss", "\n".join([*held, "Set ControlMode=off"]))
    theirs = cosim.inspect(public / "feeders/ieee13/IEEE13Nodeckt.dss", case=case)
    ours = cosim.inspect("ieee13", case=case)
    both = ours.voltages.merge(theirs.voltages, on=["bus", "phase"])
    assert len(both) == 38
    assert (both["v_pu_x"] - both["v_pu_y"]).abs().max() < 3e-4
    assert (both["angle_deg_x"] - both["angle_deg_y"]).abs().max() < 0.03
    assert ours.devices["position"].tolist() == theirs.devices["position"].tolist()


@pytest.mark.public
@pytest.mark.parametrize("master", PUBLIC_FEEDERS)
def test_every_public_feeder_loads_untouched(public, master):
    feeder, before = public / "feeders" / master, files_under(public / "feeders")
    summary = cosim.inspect(feeder).summary
    assert len(set(summary["notes"])) == len(summary["notes"])
    if summary["nodes"] < 1000:  # the larger ones take minutes
        assessed = cosim.assess(feeder, samples=1, jobs=1).summary["cases"]["base"]
        assert assessed["loss_mwh"]["mean"] > 0 == assessed["failed_hours"]["mean"]
        scores = cosim.validate(feeder, days=1, jobs=1).summary["methods"]["wls"]
        assert scores["v_rmse_pu"] < 0.02
        assert scores["failed"] == 0
    assert files_under(public / "feeders") == before
    assert 0.99 < summary["v_max_pu"] < 1.1
    assert 0 < summary["loss_kw"] < 0.25 * summary["source_kw"]


def test_an_example_is_a_working_copy(tmp_path):
    master = cosim.example("bus23", tmp_path / "mine")
    assert master.read_bytes() == bundled("bus23")[0].read_bytes()
    copied, original = (cosim.inspect(feeder, case="all") for feeder in (master, "bus23"))
    assert copied.summary["loss_kw"] == original.summary["loss_kw"]
    with pytest.raises(cosim.InputError, match="already exists"):
        cosim.example("ieee13", tmp_path / "mine")
