"""Each property that the engine lists, set off its default, against a plain OpenDSS loop."""

import re
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.engines.opendss import vocabulary
from cosim.engines.opendss.proved import PROVED
from property_trials import DAY, OTHER, SUBJECTS, SUN, TRUNK, points
from reference import plain_year

HOURS = 48
TIMES = pd.date_range("2018-01-01", periods=14 * 24, freq="h")
NEAR_KW = 800 * DAY[::-1].round(4)
WORD = re.compile(r"[^\s=]+=(?:\[[^\]]*\]|\S+)")
# What these are set to decides the size or the meaning of others, or acts on them.
FIRST = ("phases", "npts", "numsteps", "seasons", "interval", "dynamiceq", "transformer", "type")
FIRST += ("switchedobj", "monitoredobj", "elementlist", "genlist", "monbus", "capacitor")
FIRST += (
    "localcontrollist",
    "pvsystemlist",
    "storagelist",
    "winding",
    "ptratio",
    "bus1",
    "element",
)
FIRST += ("memorymapping",)
LAST = ("action", "state", "states", "tapnum", "reset", "enabled")


class Trial(NamedTuple):
    kind: str
    words: dict[str, str]
    afterwards: str
    verdict: str
    expected: str

    @property
    def name(self):
        return next(iter(self.words))

    def __str__(self):
        words = " ".join(f"{name}={value[:12]}" for name, value in self.words.items())
        return f"{self.kind} {words}{self.afterwards}"


def read_words(text):
    return dict(word.split("=", 1) for word in WORD.findall(text))


def read_trial(kind, line):
    line, _, verdict = re.split(r"( \|(?: |$))(?![^\[]*\])|$", line + " |", maxsplit=1)
    words, _, afterwards = line.partition(";")
    verdict, _, expected = verdict.strip(" |").partition(" ")
    return Trial(kind, read_words(words) or {"like": "twin"}, afterwards, verdict, expected)


TRIALS = [
    read_trial(kind, line.strip())
    for kind, subject in SUBJECTS.items()
    for line in (*subject.trials.splitlines(), *subject.shares)
    if line.strip()
]


def definition(trial):
    """The element, with its properties in a seeded order, some of them in a later edit."""
    subject, rng = SUBJECTS[trial.kind], np.random.default_rng(zlib.crc32(str(trial).encode()))
    usual = read_words(subject.usual)
    words = usual | trial.words
    if trial.name == "like":
        off = "" if trial.kind == "loadshape" else "enabled=no"
        return f"New {trial.kind}.twin {subject.usual} {off}\nNew {trial.kind}.x like=twin " + (
            f"{subject.usual} {off.replace('no', 'yes')}"
        )
    names = sorted(rng.permutation(list(words)), key=lambda n: (n in LAST) - (n in FIRST))
    written = [f"{name}={words[name]}" for name in names]
    # A control must be whole when it is made.
    is_split = trial.kind in ("load", "generator", "pvsystem", "storage")
    cut = int(rng.integers(1, len(names) + 1)) if is_split else len(names)
    later = f"\nEdit {trial.kind}.x {' '.join(written[cut:])}" * (cut < len(names))
    return f"New {trial.kind}.x {' '.join(written[:cut])}{later}"


@pytest.fixture
def feeder(write, trial):
    subject = SUBJECTS[trial.kind]
    write("p.csv", "\n".join(map(str, DAY)))
    write("pq.csv", "\n".join(f"{p},{q}" for p, q in zip(DAY, OTHER, strict=True)))
    write("p.sng", DAY.astype(np.float32).tobytes())
    write("p.dbl", DAY.tobytes())
    parts = (TRUNK, subject.before, definition(trial), subject.after, "Set VoltageBases=[12.47]")
    return write("master.dss", "\n".join([*parts, trial.afterwards, "CalcVoltageBases"]))


def history(hours, **days):
    days = {"near": NEAR_KW} | days
    return pd.DataFrame({name: np.resize(day, hours) for name, day in days.items()}, TIMES[:hours])


def plain(feeder, write, trial, *lines, hours=HOURS):
    near = f"New LoadShape.near npts=24 mult={points(NEAR_KW / 800)}"
    steps = int(trial.expected) if trial.verdict == "steps" else 1
    if steps > 1:  # a history holds throughout its hour
        held = points(np.repeat(NEAR_KW / 800, steps))
        near = f"New LoadShape.near npts={24 * steps} sinterval={3600 // steps} mult={held}"
    if (trial.kind, trial.name) == ("fuse", "action"):  # which overruns the engine's memory
        feeder = write("twin.dss", feeder.read_text().replace("action=open", "state=[o o o]"))
    if "are opened" in trial.expected:
        lines = (*lines, f"Disable {trial.words['switchedobj']}")
    case = write("driven.dss", "\n".join([near, "Edit Load.near yearly=near", *lines]))
    holds = trial.verdict == "noted" and trial.kind in ("swtcontrol", "fuse", "recloser", "relay")
    return plain_year(feeder, case, hours=hours, steps=steps, holds_switches=holds)


def assert_same(result, expected):
    """Both solve to 1e-6 pu, which on this feeder is a few watts."""
    for column, values in expected.items():
        allowed = 1e-5 if column.endswith("_pu") else 0.05
        assert result.hourly[column].to_numpy() == pytest.approx(values.to_numpy(), abs=allowed)


def is_listed(trial):
    listed = PROVED.get(trial.kind, {})
    words = read_words(SUBJECTS[trial.kind].usual) | trial.words
    return all(n in listed and v in (listed[n] or [v]) for n, v in words.items())


@pytest.mark.parametrize("kind", SUBJECTS)
def test_every_property_has_a_verdict(kind):
    tried = {trial.name for trial in TRIALS if trial.kind == kind}
    assert tried == set(vocabulary.properties()[kind].names)


def test_every_control_of_the_engine_is_tried():
    controls = {kind for kind in vocabulary.properties() if re.search("control|dispatcher", kind)}
    assert controls <= SUBJECTS.keys()


def test_the_batch_engine_lists_only_what_is_tried_on_it():
    tried = [trial for trial in TRIALS if is_listed(trial) and trial.verdict != "opendss"]
    for kind, listed in PROVED.items():
        for name, values in listed.items():
            found = [t.words for t in tried if t.kind == kind and name in t.words]
            default = vocabulary.defaults(kind, set(listed) - {name}).get(name) if values else ""
            usual = read_words(SUBJECTS[kind].usual).get(name)
            assert found or usual, (kind, name)
            assert set(values) <= {default, usual, *(words[name] for words in found)}, (kind, name)


@pytest.mark.parametrize("trial", TRIALS, ids=str)
def test_a_replay_is_opendss_s_own_run(trial, feeder, write):
    if trial.verdict == "refused":
        with pytest.raises(cosim.CosimError, match="(?i)" + re.escape(trial.expected)):
            cosim.replay(feeder, history=history(HOURS), jobs=1)
        return
    result = cosim.replay(feeder, history=history(HOURS), jobs=1)
    if trial.verdict == "noted":
        assert any(trial.expected in note for note in result.notes), result.notes
    assert_same(result, plain(feeder, write, trial))


def keeps_time(trial):
    """With controllers a step is solved in turns, which only what remembers or waits could feel."""
    is_stateful = trial.kind.startswith("storage") or trial.kind in ("invcontrol", "expcontrol")
    is_timed = re.search("fuel|disp|time|interval|duty", str(trial))
    return trial.verdict != "refused" and bool(is_stateful or is_timed)


@pytest.mark.parametrize("trial", list(filter(keeps_time, TRIALS)), ids=str)
def test_a_controller_that_does_nothing_changes_nothing(trial, feeder, write):
    result = cosim.replay(feeder, history=history(HOURS), controllers=[lambda step: None], jobs=1)
    assert_same(result, plain(feeder, write, trial))


def is_drivable(trial):
    is_there = trial.verdict != "refused" and trial.name != "enabled"
    return is_there and trial.kind in ("load", "generator", "pvsystem", "invcontrol", "expcontrol")


@pytest.mark.parametrize("trial", list(filter(is_drivable, TRIALS)), ids=str)
def test_a_history_changes_the_driven_power_alone(trial, feeder, write):
    element = "pvsystem.roof" if trial.kind.endswith("control") else f"{trial.kind}.x"
    rated_kw = cosim.inspect(feeder).elements.set_index("element").loc[element, "rated_kw"]
    shape = (SUN if element.startswith("pv") else DAY).round(4)
    result = cosim.replay(feeder, history=history(HOURS, **{element: rated_kw * shape}), jobs=1)
    if trial.verdict == "driven":
        assert any(trial.expected in note and element in note for note in result.notes)
    lines = [f"New LoadShape.series npts=24 mult={points(shape)}", f"Edit {element} yearly=series"]
    if trial.expected == "cut-in" or trial.kind == "expcontrol":
        lines += ["New XYCurve.one npts=2 xarray=[0 1] yarray=[1 1]"]
        lines += [f"Edit {element} effcurve=one p-tcurve=one %cutin=0.001 %cutout=0.001"]
    if trial.expected == "exceeds Pmpp":
        lines += [f"Edit {element} %pmpp=200"]
    if trial.words.get("status") == "fixed":  # which the multiplier does not touch
        multiplier = float(trial.afterwards.rpartition("=")[2])
        lines[0] = f"New LoadShape.series npts=24 mult={(shape / multiplier).tolist()}"
        lines += [f"Edit {element} status=variable"]
    if trial.name == "dutystart":  # a history has its own dates
        lines += [f"Edit {element} dutystart=0"]
    assert_same(result, plain(feeder, write, trial, *lines))


def is_sampled(trial):
    return trial.verdict != "refused" and trial.kind in (*PROVED, "capacitor")


@pytest.mark.parametrize("trial", list(filter(is_sampled, TRIALS)), ids=str)
def test_sampled_weeks_on_either_engine(trial, feeder, write):
    """Every day of the history is the same, so a sampled week is known."""
    result = cosim.assess(feeder, history=history(14 * 24), samples=1, engine="batch", jobs=1)
    figures = result.summary["cases"]["base"]
    if trial.kind in ("load", "pvsystem", "loadshape", "vsource") and trial.verdict != "steps":
        week = plain(feeder, write, trial, hours=7 * 24)
        assert figures["loss_mwh"]["mean"] == pytest.approx(8.76 * week["loss_kw"].mean(), rel=2e-3)
    if result.summary["engine"] == "opendss":
        [reason] = [note for note in result.notes if "not the batch engine" in note]
        assert (trial.expected if trial.verdict == "opendss" else "does not model") in reason
        assert trial.verdict == "opendss" or not is_listed(trial), reason
        return
    assert trial.verdict != "opendss"
    pairs = result.audit.set_index("indicator")
    # A volt-var control stops anywhere within its own tolerance.
    share = 5e-3 if trial.kind == "invcontrol" else 1e-4
    for name, (ours, theirs) in pairs[["batch", "opendss"]].iterrows():
        if not name.endswith("_hours") or name == "failed_hours":
            scale = 1 if name.startswith("v_") else 10
            allowed = share * (0.05 if name.startswith("v_") else scale + abs(theirs))
            assert ours == pytest.approx(theirs, abs=allowed), name
