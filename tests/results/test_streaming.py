"""`measure` and `estimate` with a folder give what they give without, part by part."""

import importlib
import json
import re

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim import limits
from cosim.report import digests, overview
from cosim.results import gathering
from cosim.tables import stored
from promised import DEVICES, METERS

STUDY = importlib.import_module("cosim.studies.estimate")
FORMS = pytest.mark.parametrize("parquet", [False, True], ids=["csv", "parquet"])


@pytest.fixture
def feeder(small):
    return small(DEVICES)


@pytest.fixture
def readings(feeder):
    """The first hours cannot be estimated, no tap is reported, and some readings are wrong."""
    table = cosim.measure(feeder, meters=METERS, gross_rate=0.03).readings.query("kind != 'tap'")
    hour = table["time"].dt.hour
    return table[(hour < 13) & ((hour > 3) | (table["kind"] != "v"))]


@pytest.fixture
def as_if_large(monkeypatch):
    """Makes every table count as large, in parts that end anywhere within a snapshot."""

    def shrink():
        options = stored._csv_options
        monkeypatch.setattr(stored, "_csv_options", lambda *a, block_size: options(*a, 1500))
        monkeypatch.setattr(stored, "_SMALL_BYTES", 0)
        monkeypatch.setattr(stored, "_ROWS_A_PART", 7)
        monkeypatch.setattr(gathering, "_FEWEST_ROWS_WRITTEN", 1)

    return shrink


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def assert_same_tables(first, second):
    assert list(first.tables) == list(second.tables)
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(table, second.tables[name], check_exact=True, obj=name)


def figures_of(result):
    summary = {k: v for k, v in result.summary.items() if k not in ("options", "files", "tables")}
    return json.dumps(summary).replace(".parquet", ".csv")


def page(folder):
    text = (folder / "report.html").read_text("utf-8").replace(".parquet", ".csv")
    return text.partition("<footer>")[0]


@FORMS
def test_a_streamed_estimate_equals_one_in_memory_and_loads_no_large_table(
    feeder, readings, as_if_large, monkeypatch, tmp_path, parquet
):
    monkeypatch.setattr(STUDY, "_MOST_SNAPSHOTS_A_UNIT", 3)
    held = cosim.estimate(feeder, readings, method="wls-lnr")
    assert held.summary["failed"] == 4
    assert held.summary["rejected"] == held.residuals["rejected"].sum() > 0
    assert held.summary["readings"] == len(held.residuals)
    assert held.summary["v_std_max_pu"] == held.state["v_std_pu"].max()
    held.save(tmp_path / "held")

    as_if_large()
    whole, out = stored.TableFile.whole, tmp_path / "out"

    def small_only(file):
        assert file.path.stem not in STUDY._LARGE_TABLES
        return whole(file)

    with monkeypatch.context() as patch:
        patch.setattr(stored.TableFile, "whole", small_only)
        streamed = cosim.estimate(feeder, readings, method="wls-lnr", out=out, parquet=parquet)
        assert repr(streamed) == repr(cosim.load(out)) == repr(held)
        cosim.load(out).save(tmp_path / "copy")
    assert page(out) == page(tmp_path / "held")
    assert contents(tmp_path / "copy") == contents(out)
    assert figures_of(streamed) == figures_of(held)
    named = re.findall(r"\w+\.(?:csv|parquet)", " ".join(streamed.notes))
    assert named and set(named) <= set(contents(out)) == set(streamed.summary["files"])
    assert (out / "state.parquet").exists() == parquet
    assert_same_tables(streamed, held)
    assert_same_tables(cosim.load(out), cosim.load(tmp_path / "held"))


@FORMS
def test_streamed_readings_are_in_date_order_and_feed_the_estimator(
    feeder, as_if_large, tmp_path, parquet
):
    options = {"meters": METERS, "days": 3, "gross_count": 1, "dropout": 0.1}
    held = cosim.measure(feeder, **options)
    held.save(tmp_path / "held")
    as_if_large()
    streamed = cosim.measure(feeder, **options, out=tmp_path / "out", parquet=parquet)
    assert page(tmp_path / "out") == page(tmp_path / "held")
    assert_same_tables(streamed, held)
    assert streamed.readings["time"].is_monotonic_increasing
    assert streamed.summary["readings"] == len(held.readings)
    file = tmp_path / "out" / streamed.summary["tables"]["readings"]["file"]
    assert file.suffix == (".parquet" if parquet else ".csv")
    estimator = cosim.Estimator(feeder)
    from_file, from_frame = (estimator(each, deviations=False) for each in (file, held.readings))
    pd.testing.assert_frame_equal(from_file.v_pu, from_frame.v_pu, check_exact=True)


@FORMS
def test_a_table_with_no_rows_keeps_its_columns(feeder, as_if_large, tmp_path, parquet):
    held = cosim.measure(feeder).gross_errors
    as_if_large()
    streamed = cosim.measure(feeder, out=tmp_path / "out", parquet=parquet).gross_errors
    assert len(held) == 0
    pd.testing.assert_frame_equal(streamed, held)


def test_the_notes_count_snapshots_over_all_units(feeder, readings, monkeypatch):
    is_cut = readings["time"].dt.hour.isin([5, 6, 9, 12])
    status = readings.drop_duplicates("time").assign(
        kind="status", location="line.two", terminal="", phase="", sigma=np.nan, value=1.0 - is_cut
    )
    behind = is_cut & (readings["location"] != "src")
    table = pd.concat([readings[~behind], status])
    monkeypatch.setattr(STUDY, "_MOST_SNAPSHOTS_A_UNIT", 2)
    result = cosim.estimate(feeder, table)
    [note] = [each for each in result.notes if "at 0 V" in each]
    assert re.fullmatch(
        r"In 4 snapshots \(.* 05:00:00, .* 09:00:00 and 1 more\).*b.1, b.2, b.3.", note
    )
    rows = dict(overview(result.summary, result.tables).table.to_numpy())
    assert rows["Nodes switched out, at 0 V"] == "3"


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_a_run_cut_short_leaves_the_earlier_result_or_no_folder(
    feeder, readings, as_if_large, monkeypatch, tmp_path, failure
):
    out, solve = tmp_path / "out", STUDY.estimate_snapshots
    cosim.estimate(feeder, readings, out=out, report=False)
    before, written = contents(out), []

    def failing(estimator, snapshots):
        if snapshots.readings.times[0].hour == 9:
            written.extend(tmp_path.rglob("drafts/state.csv"))
            raise failure
        return solve(estimator, snapshots)

    as_if_large()
    monkeypatch.setattr(STUDY, "_MOST_SNAPSHOTS_A_UNIT", 3)
    monkeypatch.setattr(STUDY, "estimate_snapshots", failing)
    for folder in (out, tmp_path / "new/deep"):
        with pytest.raises(failure):
            cosim.estimate(feeder, readings, out=folder, jobs=1)
    assert len(written) == 2
    assert contents(out) == before
    assert not (tmp_path / "new").exists()


@FORMS
def test_a_full_disk_is_explained_and_leaves_the_earlier_result(feeder, tmp_path, parquet):
    resource, out = pytest.importorskip("resource"), tmp_path / "out"
    cosim.measure(feeder, out=out, report=False)
    before, usual = contents(out), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, usual[1]))
    try:
        with pytest.raises(cosim.StudyError, match="out cannot be written"):
            cosim.measure(feeder, days=2, out=out, parquet=parquet, report=False, jobs=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert contents(out) == before


def test_what_a_killed_run_left_is_no_result_and_is_cleared(feeder, write, tmp_path):
    write("out/.cosim-work/drafts/truth.csv", "time,bus\n2020")
    with pytest.raises(cosim.InputError, match=r"holds no cosim result\.$"):
        cosim.load(tmp_path / "out")
    result = cosim.measure(feeder, out=tmp_path / "out", report=False)
    assert set(contents(tmp_path / "out")) == set(result.summary["files"])


@FORMS
def test_only_a_large_table_that_was_never_read_depends_on_its_file(
    feeder, as_if_large, tmp_path, parquet
):
    options = {"out": tmp_path / "out", "report": False, "parquet": parquet}
    short = cosim.measure(feeder, **options)
    as_if_large()
    long = cosim.measure(feeder, days=2, **options)
    long.truth["mine"] = 1.5
    cosim.measure(feeder, days=3, **options)
    assert (short.truth["time"].nunique(), long.truth["time"].nunique()) == (24, 48)
    assert (long.truth["mine"] == 1.5).all()
    with pytest.raises(cosim.InputError, match="has been replaced"):
        len(long.readings)


def test_a_damaged_large_table_is_named_when_it_is_read(feeder, as_if_large, write, tmp_path):
    cosim.measure(feeder, out=tmp_path / "out", report=False)
    as_if_large()
    write("out/truth.csv", "time,bus\n1,2\n")
    with pytest.raises(cosim.InputError, match=r"truth\.csv is missing or has been changed"):
        len(cosim.load(tmp_path / "out").truth)


def test_only_a_run_held_in_memory_has_the_lower_limit(feeder, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "HELD_CELLS", limits.Limit(10, limits.HELD_CELLS.what))
    with pytest.raises(cosim.InputError, match="not written with `out`"):
        cosim.measure(feeder)
    assert cosim.measure(feeder, out=tmp_path / "out", report=False).summary["snapshots"] == 24


def test_parquet_needs_a_folder(feeder):
    with pytest.raises(cosim.InputError, match="`parquet` needs a folder"):
        cosim.measure(feeder, parquet=True)


def test_the_voltages_of_a_report_leave_out_neutrals_and_dead_nodes():
    state = pd.DataFrame(
        {
            "time": np.repeat(["x", "y"], 4),
            "bus": ["a", "a", "b", "c"] * 2,
            "phase": [1, 4, 1, 1] * 2,
            "v_pu": [1.02, 0.01, 0.99, 0, 1.01, 0.02, 0.95, 0.97],
            "v_std_pu": [0.1, 0.9, 0.3, 0.8, 0.2, 0.9, 0.1, 0.1],
        }
    )
    found = digests.Voltages({"neutrals": ["a.4"]}, {"state": state})
    assert (found.lowest_pu, found.highest_pu, found.dead) == (0.95, 1.02, {"c.1"})
    assert (found.vaguest_node, found.vaguest_pu) == ("b.1", 0.3)
    assert found.lowest_snapshot["v_pu"].tolist() == [1.01, 0.95, 0.97]
    assert found.std_by_bus.to_dict() == {"a": 0.2, "b": 0.3, "c": 0.1}
