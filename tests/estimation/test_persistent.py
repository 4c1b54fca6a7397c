"""What is off in every snapshot is named, and nothing else is."""

import pytest

import cosim
from plain_meters import PlainFeeder, off_their_ratings, record
from reference import bundled

IEEE13 = bundled("ieee13")[0]
METERS = [("voltage", bus, 0.6) for bus in ("650", "634", "675", "671")]
METERS += [("phasor", "632", 0.3), ("flow", "line.650632", 2), ("flow", "line.692675", 2)]
METERS += [("flow", "line.671692", 2), ("flow", "line.632670", 2)]


def readings_of(*edits):
    feeder = PlainFeeder(IEEE13, *edits)
    return record(feeder, off_their_ratings(feeder, 10), METERS).readings


@pytest.fixture(scope="module")
def clean():
    return readings_of()


def named(readings, **options):
    result = cosim.estimate(IEEE13, readings, **options)
    return result, result.persistent_errors[["cause", "location", "phase"]].to_numpy().tolist()


def test_clean_readings_and_stray_errors_name_nothing(clean):
    assert named(clean)[1] == []
    stray = clean["value"] + 20 * clean["sigma"].fillna(0) * (clean.index % 53 == 7)
    assert named(clean.assign(value=stray), method="wls-lnr")[1] == []


def test_a_bias_and_a_wrong_sign(clean):
    factors = clean["location"].map({"675": 1.015, "line.692675": -1}).fillna(1)
    result, found = named(clean.assign(value=clean["value"] * factors), method="wls-lnr")
    assert sorted(found) == [["bias", "675", ""], ["reversed", "line.692675", ""]]
    assert result.persistent_errors["size"].max() == pytest.approx(1.5, abs=0.3)
    assert any(
        "meter at line.692675 reads its power with the wrong sign" in n for n in result.notes
    )


@pytest.mark.parametrize("location", ["632", "line.632670"])
def test_exchanged_phases(clean, location):
    phases = clean["phase"].where(
        clean["location"] != location, clean["phase"].replace({1: 2, 2: 1})
    )
    assert named(clean.assign(phase=phases), method="wls-lnr")[1] == [["phase", location, "1 2"]]


def test_a_dead_meter_is_named_and_no_other(clean):
    silent = clean.assign(value=clean["value"].where(clean["location"] != "671", 0))
    assert named(silent)[1] == [["dead", "671", "1 2 3"]]


def test_lines_that_are_longer_than_written():
    feeder = PlainFeeder(IEEE13)
    for line in feeder.dss.Lines:
        line.Length(1.15 * line.Length())
    meters = [*METERS, ("phasor", "671", 0.3), ("phasor", "650", 0.3)]
    result, found = named(record(feeder, off_their_ratings(feeder, 10), meters).readings)
    assert found == [["impedance", "", ""]]
    assert result.persistent_errors["size"].item() == pytest.approx(15, abs=4)


def test_loads_that_seem_to_give_power_are_questioned(clean):
    head = clean[clean["location"].str.contains("650|reg")].query("time == time.max()")
    result, _ = named(head.assign(value=head["value"].where(head["kind"] != "p", -head["value"])))
    assert any("with the wrong sign" in note for note in result.notes)


def test_a_transformer_on_another_fixed_tap(tmp_path):
    result, found = named(readings_of("edit transformer.xfm1 wdg=2 tap=1.025"), out=tmp_path / "e")
    assert found == [["tap", "transformer.xfm1", ""]]
    [row] = cosim.load(tmp_path / "e").persistent_errors.itertuples()
    assert (row.size, row.or_else) == (pytest.approx(1.025, abs=0.003), "the meter at 634")
    assert "Persistent errors" in (tmp_path / "e/report.html").read_text()
    assert any("tap of about 1.02" in note for note in result.notes)
