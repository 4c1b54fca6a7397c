import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.simulation import units


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def assert_same_tables(first, second):
    assert list(first.tables) == list(second.tables)
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(
            table, second.tables[name], check_exact=True, check_dtype=False
        )


@pytest.fixture
def assess(small, history, tmp_path):
    options = {
        "history": history,
        "samples": 30,
        "out": tmp_path / "out",
        "jobs": 1,
        "report": False,
    }
    feeder = small()
    return lambda **changes: cosim.assess(feeder, **options | changes)


@pytest.fixture
def interrupt(monkeypatch):
    """Counts the units that run, and presses Ctrl-C when the count reaches `interrupt.at`."""
    operate = units.operate

    def counted(unit):
        counted.units += 1
        if counted.units == counted.at:
            raise KeyboardInterrupt
        return operate(unit)

    counted.units, counted.at = 0, 3
    monkeypatch.setattr(units, "operate", counted)
    return counted


def test_a_folder_reopens_whole_and_saves_elsewhere(assess, tmp_path):
    result = assess(samples=2, record=True)
    loaded = cosim.load(tmp_path / "out")
    assert loaded.summary == result.summary
    assert_same_tables(loaded, result)
    assert len(loaded.voltages) == 2 * 168 * 9
    loaded.save(tmp_path / "copy", report=False)
    assert contents(tmp_path / "copy") == contents(tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))
    assert (summary["format"], summary["options"]["samples"]) == (1, 2)
    assert set(summary["inputs"]) == {"case base", "history"}


def test_names_that_look_like_numbers_stay_text(small, tmp_path):
    cosim.inspect(
        small("New Line.x bus1=b bus2=007\nNew Line.y bus1=b bus2=nan"), out=tmp_path / "o"
    )
    assert list(cosim.load(tmp_path / "o").buses["bus"]) == ["src", "a", "b", "007", "nan"]


@pytest.mark.parametrize(
    "options", [{}, {"record": True}, {"compare": True, "stratified": True, "correlation": "space"}]
)
def test_resume_runs_only_what_is_left_and_equals_an_unbroken_run(
    assess, interrupt, tmp_path, options
):
    with pytest.raises(KeyboardInterrupt):
        assess(**options)
    with pytest.raises(cosim.InputError, match="unfinished"):
        cosim.load(tmp_path / "out")
    resumed = assess(resume=True, **options)
    both_runs = interrupt.units
    unbroken = assess(out=tmp_path / "unbroken", **options)
    assert both_runs - 1 == interrupt.units - both_runs
    assert_same_tables(resumed, unbroken)
    assert resumed.summary | {"options": None} == unbroken.summary | {"options": None}
    assert not (tmp_path / "out/.cosim-work").exists()


def test_resume_refuses_changed_inputs(assess, interrupt, history, small):
    with pytest.raises(KeyboardInterrupt):
        assess()
    with pytest.raises(cosim.InputError, match="changed since: `seed`"):
        assess(resume=True, seed=1)
    with pytest.raises(cosim.InputError, match="changed since: history"):
        assess(resume=True, history=history * 1.01)
    small("Edit Line.two length=6")
    with pytest.raises(cosim.InputError, match="changed since: case base"):
        assess(resume=True)
    small()
    assert assess(resume=True).summary["samples"] == 30
    assert interrupt.units == 4
    assess(resume=True)
    assert interrupt.units == 4
    with pytest.raises(cosim.InputError, match="changed since: `samples`"):
        assess(resume=True, samples=40)


def test_a_damaged_unit_is_run_again(assess, interrupt, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        assess()
    (tmp_path / "out/.cosim-work/samples-opendss/0.npz").write_bytes(b"")
    assert_same_tables(assess(resume=True), assess(out=None))


@pytest.mark.skipif(sys.platform == "win32", reason="kills a POSIX process group")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_a_killed_run_resumes(tmp_path, how):
    command = [
        sys.executable,
        "-m",
        "cosim",
        "assess",
        "bus23",
        "--case",
        "all",
        "--samples",
        "120",
    ]
    command += ["--jobs", "2", "--no-report", "--out", str(tmp_path)]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background job ignores Ctrl-C, and so would its children.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        while len(list(tmp_path.glob(".cosim-work/*/*.npz"))) < 2:
            assert run.poll() is None
            time.sleep(0.02)
        os.killpg(run.pid, getattr(signal, how))
        errors = run.stderr.read()
    if how == "SIGINT":
        assert (run.returncode, "--resume" in errors, "Traceback" in errors) == (130, True, False)
    assert not (tmp_path / "summary.json").exists()
    subprocess.run([*command, "--resume", "--quiet"], check=True)
    assert_same_tables(cosim.load(tmp_path), cosim.assess("bus23", case="all", samples=120, jobs=1))


def test_a_finished_result_survives_an_interrupted_rerun(assess, interrupt, tmp_path):
    assess(samples=10)
    before = contents(tmp_path / "out")
    with pytest.raises(KeyboardInterrupt):
        assess(seed=1)
    assert contents(tmp_path / "out") == before
    assert cosim.load(tmp_path / "out").summary["samples"] == 10


def test_a_replacement_cut_short_is_completed_on_opening(assess, tmp_path, monkeypatch):
    assess(samples=2)
    newer, replace, moved = assess(samples=3, out=None), Path.replace, []

    def replace_three(path, target):
        moved.append(path)
        if len(moved) > 3:
            raise KeyboardInterrupt
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace_three)
        with pytest.raises(KeyboardInterrupt):
            newer.save(tmp_path / "out", report=False)
    assert not (tmp_path / "out/summary.json").exists()
    assert_same_tables(cosim.load(tmp_path / "out"), newer)


def test_a_rerun_removes_its_old_files_and_keeps_the_users(assess, write, tmp_path):
    assess(samples=1, record=True)
    notes = write("out/notes.txt", "mine")
    assess(samples=2)
    assert notes.read_text() == "mine"
    assert not (tmp_path / "out/voltages.parquet").exists()
    mine = write("out/report.html", "mine")
    with pytest.raises(cosim.InputError, match=r"report\.html was not written by cosim"):
        assess(samples=1, report=True)
    assert mine.read_text() == "mine"


def test_a_folder_that_is_not_ours_is_left_alone(assess, small, write, tmp_path):
    write("out/summary.json", '{"thesis": true}')
    with pytest.raises(cosim.InputError, match="not a cosim result"):
        assess()
    assert list(contents(tmp_path / "out")) == ["summary.json"]
    cosim.inspect(small(), out=tmp_path / "other", report=False)
    with pytest.raises(cosim.InputError, match="cosim inspect"):
        assess(out=tmp_path / "other")
    with pytest.raises(cosim.InputError, match="is a file"):
        assess(out=small())


def test_unfinished_work_is_safe_from_another_command(assess, interrupt, small, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        assess()
    with pytest.raises(cosim.InputError, match="unfinished run of `cosim assess`"):
        cosim.inspect(small(), out=tmp_path / "out")
    assess(resume=True)
    assess(resume=True, report=True)
    assert (interrupt.units, (tmp_path / "out/report.html").exists()) == (4, True)


def test_a_result_does_not_read_a_later_runs_records(assess):
    earlier = assess(samples=1, record=True)
    assess(samples=2, record=True)
    with pytest.raises(cosim.InputError, match="has been replaced"):
        len(earlier.powers)


@pytest.mark.parametrize("most_bytes", [1_000, 60_000, 400_000])
def test_a_full_disk_leaves_the_folder_resumable(assess, most_bytes):
    """A cap on file size stops a checkpoint, a record's part, or the joining of the parts."""
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, usual[1]))
    try:
        with pytest.raises(cosim.StudyError, match="cannot be written"):
            assess(record=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    resumed = {
        name: table.copy() for name, table in assess(record=True, resume=True).tables.items()
    }
    for name, table in assess(record=True).tables.items():
        pd.testing.assert_frame_equal(table, resumed[name])
