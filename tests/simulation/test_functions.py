"""Users' functions in a study: copied, sent to workers, blamed, and told apart on resuming."""

import os
import subprocess
import sys
import threading
from functools import partial
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.simulation.fingerprint import fingerprint

BANK = "New Capacitor.c bus1=b kv=11 kvar=300"
CALLS = []


@pytest.fixture
def options(small, history):
    return {"feeder": small(BANK), "history": history, "samples": 3}


def in_a_notebook(code):
    names = {"__name__": "__main__"}
    exec(code, names)
    return names


def count_in_a_module(step):
    CALLS.append(step.time)
    return len(CALLS)


class Counter:
    calls = 0

    def __call__(self, step):
        type(self).calls += 1
        return self.calls


def test_an_indicator_is_integrated_and_reported_like_a_built_in_one(options, tmp_path):
    indicators = {"loss_kw": lambda step: step.loss_kw, "<b>=debt</b>, in hours": lambda _: -2}
    result = cosim.assess(indicators=indicators, engine="batch", out=tmp_path / "a", **options)
    figures = result.summary["cases"]["base"]
    assert figures["loss_kw"]["ci95"] == pytest.approx(1000 * np.array(figures["loss_mwh"]["ci95"]))
    assert figures["<b>=debt</b>, in hours"]["mean"] == pytest.approx(-2 * 8760)
    assert result.summary["engine"] == "opendss"
    assert any("not the batch engine: controllers and indicators" in note for note in result.notes)
    assert "-17,520" in repr(result)
    assert "&lt;b&gt;=debt" in (tmp_path / "a/report.html").read_text("utf-8")
    pd.testing.assert_frame_equal(cosim.load(tmp_path / "a").samples, result.samples)
    hourly = cosim.replay(
        options["feeder"], history=options["history"][:48], indicators=indicators
    ).hourly
    assert hourly["own_loss_kw"].tolist() == pytest.approx(hourly["loss_kw"].tolist())


def test_an_indicator_follows_steps_finer_than_an_hour(small):
    feeder = small(
        "New LoadShape.s npts=8 minterval=15 mult=[1 0 0 0 .5 .5 0 0]\nEdit Load.farm yearly=s"
    )
    indicators = {
        "farm": lambda step: step.powers.loc["load.farm", "p_kw"],
        "late": lambda step: step.time.minute == 45,
    }
    days = pd.DataFrame({"shop": 500.0}, pd.date_range("2021-01-01", periods=48, freq="h"))
    totals = cosim.replay(feeder, history=days, indicators=indicators).summary["cases"]["base"]
    assert (totals["farm"]["total"], totals["late"]["total"]) == pytest.approx(
        (48 * 100, 12), rel=1e-4
    )


def test_every_sample_starts_with_fresh_functions_on_any_number_of_workers(options):
    calls, cell = (
        [],
        in_a_notebook(
            "seen = {'n': 0}\ndef count(step):\n    seen['n'] += 1\n    return seen['n']\n"
            "class Every:\n    def __call__(self, step):\n"
            "        step.set('c', closed=step.time.day_of_week >= first_day)\nfirst_day = 5"
        ),
    )
    indicators = {
        "closure": lambda step: calls.append(1) or len(calls),
        "notebook": cell["count"],
        "module": count_in_a_module,
        "class": Counter(),
    }
    options |= {"indicators": indicators, "controllers": [cell["Every"]()], "samples": 12}
    one, two = (cosim.assess(jobs=jobs, **options) for jobs in (1, 2))
    assert one.summary["cases"] == two.summary["cases"]
    assert len(set(one.samples[list(indicators)].to_numpy().ravel())) == 1
    assert (calls, CALLS, cell["seen"], Counter.calls) == ([], [], {"n": 0}, 0)
    assert one.capacitors["on_hours"].tolist() == [104 * 24]
    cell["first_day"] = 6  # the user's class must still see the notebook's own names
    assert cosim.assess(jobs=1, **options).capacitors["on_hours"].tolist() == [52 * 24]


DECORATED = """
import functools
@functools.cache
def seen(depth=1):
    return seen(0) if depth else []
@functools.singledispatch
def size(value):
    return 0
size.register(list, lambda value: len(value))
class Every:
    def __init__(self, function, hours):
        functools.update_wrapper(self, function)
        self.hours = hours
    @functools.cached_property
    def twice(self):
        return 2 * self.hours
    def __call__(self, step):
        return self.twice * self.__wrapped__(step)
count = Every(lambda step: seen().append(1) or size(seen()), 1)
"""


def test_decorated_functions_are_copied_and_told_apart(options):
    cell = in_a_notebook(DECORATED)
    before = fingerprint(cell["count"])
    result = cosim.assess(indicators={"n": cell["count"]}, **options | {"samples": 12, "jobs": 2})
    assert result.samples["n"].nunique() == 1 and result.samples["n"].iloc[0] > 0
    assert before == fingerprint(cell["count"]) == fingerprint(in_a_notebook(DECORATED)["count"])
    for edit in (("), 1)", "), 2)"), ("2 *", "3 *"), ("len(value)", "-len(value)"), ("=1", "=0")):
        assert fingerprint(in_a_notebook(DECORATED.replace(*edit))["count"]) != before, edit


def test_a_module_of_settings_is_part_of_a_checksum(write, monkeypatch):
    monkeypatch.syspath_prepend(write("mine/my_settings.py", "LIMIT = 0.9").parent)
    function = partial(getattr, settings := import_module("my_settings"))
    before, settings.LIMIT = fingerprint(function), 1.1
    assert fingerprint(function) != before


def test_a_step_that_a_controller_keeps_stays_whole(options):
    kept = []

    def keep(step):
        kept[:] = [*kept[-1:], step]

    def change(step):
        return kept[-1].powers.loc["load.farm", "p_kw"] - kept[0].powers.loc["load.farm", "p_kw"]

    history = options["history"][:24]
    hourly = cosim.replay(
        options["feeder"], history=history, controllers=keep, indicators={"change": change}
    ).hourly
    assert hourly["change"].tolist() == pytest.approx(
        history["farm"].diff().fillna(0).tolist(), abs=0.01
    )


def test_an_estimator_in_the_loop_gives_one_result_on_any_number_of_workers(small, history):
    feeder = cosim.Feeder(small(BANK))
    meters, estimator = cosim.Meters(feeder), cosim.Estimator(feeder, history=history)

    def on_the_estimate(step):
        if step.time.hour % 6 == 0 and not step.settings["capacitor.c"]:
            step.set("c", closed=estimator(meters.read(step)).v_pu.min() < 0.995)
        elif step.time.hour == 23:
            step.set("c", closed=False)

    options = {"history": history, "days": 3, "controllers": [on_the_estimate]}
    one, two = (cosim.measure(feeder, jobs=jobs, **options).readings for jobs in (1, 2))
    assert one.equals(two) and one.query("kind == 'steps'")["value"].nunique() == 2


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_exception_names_the_function_the_sample_and_the_hour(options, jobs):
    def fragile(step):
        return 1 / ((step.sample, step.time.day_of_week, step.time.hour) != (12, 1, 5))

    where = (
        r"\(test_functions.py, line \d+\) failed in sample 12 of .*, day 2, hour 5 \(2021-.*05:00\)"
    )
    options |= {"samples": 12, "jobs": jobs}
    with pytest.raises(cosim.StudyError, match=f"controller fragile {where}: ZeroDivisionError"):
        cosim.assess(controllers=[fragile], **options)
    with pytest.raises(cosim.StudyError, match=f"indicator 'odd' {where}"):
        cosim.assess(indicators={"odd": fragile}, **options)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"controllers": ["volt-var"]}, "must be a function of a step"),
        ({"controllers": [Counter]}, "an instance of it"),
        ({"controllers": [partial(print, threading.Lock())]}, "print cannot be copied"),
        ({"controllers": [lambda step: step.set("c", steps=2)]}, "<lambda>.*sample 1.*from 0 to 1"),
        ({"indicators": [len]}, "is a dict"),
        ({"indicators": {"loss_mwh": len}}, "'loss_mwh' is taken"),
        ({"indicators": {"x": lambda step: step.v_pu}}, "return a number, but returned a Series"),
        ({"indicators": {"x": lambda step: np.nan}}, "but returned nan in sample 1"),
        ({"indicators": {"x": lambda step: step.set("c", steps=0)}}, "is read-only"),
    ],
)
def test_a_bad_function_is_refused(options, given, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.assess(**given, **options)


CELL = """
import cosim
meters = cosim.Meters("ieee13", seed=0)
NAMES, LEVEL = {"b.1", "b.2", "a.3"}, 0.99
def is_low(step, margin=0.0):
    return any(step.v_pu[name] < LEVEL + margin for name in NAMES)
class Bank:
    def __init__(self, steps):
        self.steps = steps
    def __call__(self, step):
        if is_low(step) and meters:
            step.set("c", steps=self.steps)
controller = Bank(1)
"""


@pytest.mark.parametrize(
    "edit",
    [
        ("0.99", "0.98"),
        ("< LEVEL", "> LEVEL"),
        ("=0.0", "=0.1"),
        ("k(1)", "k(0)"),
        ("a.3", "a.2"),
        ("seed=0", "seed=1"),
        (" and m", " or m"),
    ],
)
def test_whatever_changes_a_function_changes_its_checksum(edit):
    assert edit[0] in CELL
    before, moved, after = (
        fingerprint(in_a_notebook(code)["controller"])
        for code in (CELL, f"# a comment\n\n{CELL}\nmeters.channels", CELL.replace(*edit))
    )
    assert before == moved != after


def test_a_checksum_is_the_same_in_another_process():
    code = f"{CELL}\nfrom cosim.simulation.fingerprint import *\nprint(fingerprint(controller))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    found = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert found.stdout.strip() == fingerprint(in_a_notebook(CELL)["controller"])


def test_resuming_keeps_the_work_of_the_same_function_and_refuses_another(options, tmp_path):
    log, stop = tmp_path / "log", tmp_path / "stop"

    def controller(level):
        def switch(step):
            if step.sample == 11 and stop.exists():
                raise KeyboardInterrupt
            if step.time.hour == 12:
                log.write_text(log.read_text() or str(step.sample))
            step.set("c", closed=step.time.hour > level)

        return switch

    log.touch(), stop.touch()
    options |= {"samples": 12, "out": tmp_path / "out", "report": False, "resume": True, "jobs": 1}
    with pytest.raises(KeyboardInterrupt):
        cosim.assess(controllers=[controller(6)], **options)
    stop.unlink(), log.write_text("")
    with pytest.raises(cosim.InputError, match="changed since: controller switch"):
        cosim.assess(controllers=[controller(7)], **options)
    resumed = cosim.assess(controllers=[controller(6)], **options)
    assert log.read_text() == "11"
    whole = cosim.assess(controllers=[controller(6)], **options | {"out": None, "resume": False})
    assert resumed.summary["cases"] == whole.summary["cases"]
    with pytest.raises(cosim.InputError, match="changed since: `controllers`"):
        cosim.assess(**options)
