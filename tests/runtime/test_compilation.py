"""What a user sees while numba compiles, and that it is not timed as work."""

import itertools
import subprocess
import sys
import time
from pathlib import Path

import pytest

import cosim
from cosim import compilation
from cosim.compilation import compiling, work_clock
from cosim.compiled import compiled, inner
from cosim.runtime.progress import COMPILING, compilation_shown, progress_bar, shows_compilation
from cosim.runtime.workers import Workers


def new_loop():
    """With no file it has no cache, so its first call compiles it, and what it calls."""
    names = {}
    exec("def twice(x): return 2 * x\ndef loop(x): return twice(x) + 1", names)
    names["twice"] = inner(names["twice"])
    return compiled(names["loop"])


@pytest.fixture
def terminal(monkeypatch):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("TERM", "xterm")


def test_only_the_first_call_is_announced_and_only_once():
    loop, told = new_loop(), []
    with compiling.watched_by(told.append):
        assert [loop(1), loop(2)] == [3, 5]
    assert told == [True, False]


@pytest.mark.parametrize("quiet", [False, True])
@pytest.mark.parametrize("has_bar", [False, True])
def test_a_terminal_shows_a_line_unless_quiet(terminal, capsys, quiet, has_bar):
    loop, shown = new_loop(), []
    for _ in range(2):
        with progress_bar("Days", 3, quiet) if has_bar else compilation_shown(quiet):
            loop(1)
        shown.append(COMPILING in capsys.readouterr().err)
    assert shown == [not quiet, False]


@pytest.mark.parametrize("quiet", [False, True])
def test_a_study_shows_the_line_outside_its_bars(terminal, capsys, quiet):
    study = shows_compilation(lambda number, *, quiet: new_loop()(number))
    assert study(2, quiet=quiet) == 5
    assert (COMPILING in capsys.readouterr().err) != quiet


def test_a_pipe_gets_no_line(capsys, monkeypatch):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    with compilation_shown(quiet=False):
        new_loop()(1)
    assert capsys.readouterr().err == ""


def test_a_worker_that_compiles_is_heard_of(tmp_path):
    heard, told = tmp_path / "heard", []

    def compile_until_heard(path):
        compilation.compiling.begin()  # the worker's own
        for _ in range(600):
            if Path(path).exists():
                break
            time.sleep(0.1)
        compilation.compiling.end()
        return Path(path).exists()

    def hear(is_compiling):
        told.append(is_compiling)
        heard.touch()

    with compiling.watched_by(hear):
        assert list(Workers(jobs=2).map(compile_until_heard, [heard] * 2, 2)) == [True, True]
    assert told == [True, False]


def test_validate_does_not_time_compiling(monkeypatch):
    """On a clock that moves only when it is told to."""
    now, loop, calls = [0.0], new_loop(), itertools.count()
    voltages = cosim.inspect("ieee13").voltages
    monkeypatch.setattr(compilation, "perf_counter", lambda: now[0])

    def an_hour_passes(is_compiling):
        now[0] += 3600 * is_compiling

    def method(readings):
        loop(next(calls))
        now[0] += 2
        return voltages

    with compiling.watched_by(an_hour_passes):
        summary = cosim.validate("ieee13", method=method, days=1, jobs=1).summary
    assert now[0] >= 3600
    assert summary["seconds_per_snapshot"] == {"method": pytest.approx(2)}


def test_the_clock_goes_on_after_a_loop_fails_to_compile(monkeypatch):
    monkeypatch.setattr(compilation, "perf_counter", itertools.count().__next__)
    with pytest.raises(Exception, match="nopython"):
        new_loop()(None)
    assert work_clock.seconds() < work_clock.seconds()


def test_watching_loads_no_numba():
    code = "import sys, cosim.cli, cosim.runtime.workers; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_an_object_called_directly_shows_the_line_but_a_quiet_study_does_not(
    terminal, capsys, monkeypatch
):
    monkeypatch.setattr(compiling, "otherwise", None)
    assert cosim.Estimator
    with progress_bar("Days", 3, quiet=True):
        new_loop()(1)
    assert capsys.readouterr().err == ""
    new_loop()(1)
    assert COMPILING in capsys.readouterr().err
