"""A real scheduler and two workers on loopback, against a run on this machine."""

import json
import subprocess
import sys
import threading
import time
from importlib import import_module

import pandas as pd
import pytest

import cosim
from conftest import SMALL_FEEDER
from cosim.feeder import feeder as feeders

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, processes = tmp_path_factory.mktemp("cluster"), []

    def start(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        command += ["--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        with distributed.Client(
            scheduler_file=folder / "scheduler.json", set_as_default=False
        ) as client:
            address = json.loads((folder / "scheduler.json").read_text())["address"]
            for _ in range(2):
                start("worker", address, "--nthreads", "1", "--no-nanny")
            client.wait_for_workers(2, timeout=120)
            yield address, client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def assert_same(first, second):
    assert list(first.tables) == list(second.tables)
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(table, second.tables[name], check_exact=True)


@pytest.mark.parametrize(
    ("study", "feeder", "options"),
    [
        ("validate", "ieee13", {"days": 2}),
        ("place_meters", "uk95", {"check_draws": 1000, "pseudo_from": "forecast"}),
        ("hosting_capacity", "bus23", {"case": "regulator", "bus": "9,23", "vmin": 0.9}),
        ("place_pmus", "ieee30", {"count": 3, "search": "genetic", "runs": 4}),
    ],
)
def test_studies_give_what_they_do_here(cluster, study, feeder, options):
    run = getattr(cosim, study)
    assert_same(run(feeder, scheduler=cluster[0], **options), run(feeder, jobs=1, **options))


def test_the_feeder_s_files_travel_with_the_job(cluster, write, history, tmp_path, monkeypatch):
    """They are gone as soon as they have been read, and the record comes back the same way."""
    extra = "New LoadShape.s npts=2 mult=(file=shape.csv)\nNew Load.own bus1=b kv=11 kw=90 daily=s"
    read_script = feeders.read_script

    def read_and_remove(master, case):
        script = read_script(master, case)
        for path in master.parent.iterdir():
            path.unlink()
        return script

    def assess(out, **options):
        write("feeder/shape.csv", "0.2\n1\n")
        master = write("feeder/master.dss", SMALL_FEEDER.format(extra=extra))
        return cosim.assess(
            master,
            history=history,
            samples=12,
            record=True,
            report=False,
            out=tmp_path / out,
            **options,
        )

    monkeypatch.setattr(feeders, "read_script", read_and_remove)
    assert_same(assess("there", scheduler=cluster[0]), assess("here", jobs=1))


def test_a_worker_killed_midway_changes_nothing(cluster, tmp_path):
    address, client, workers = cluster
    options, killed_at = {"case": "all", "samples": 120, "report": False}, []

    def kill_one():
        for _ in range(6000):
            done = len(list(tmp_path.glob(".cosim-work/*/*.npz")))
            if done >= 2 and all(client.processing().values()):
                workers[0].kill()
                return killed_at.append(done)
            time.sleep(0.01)
        return None

    killer = threading.Thread(target=kill_one, daemon=True)
    killer.start()
    result = cosim.assess("bus23", scheduler=address, out=tmp_path, **options)
    assert (len(killed_at), len(client.nthreads())) == (1, 1)
    assert_same(result, cosim.assess("bus23", jobs=1, **options))


def test_an_address_that_is_none():
    with pytest.raises(cosim.InputError, match="No Dask scheduler answers at"):
        cosim.validate("ieee13", days=1, scheduler="nonsense://127.0.0.1:1")


def test_functions_reach_workers_that_have_none_of_their_files(
    cluster, small, history, write, monkeypatch
):
    module = write(
        "mine/my_controls.py",
        "HOUR = 8\ndef switch(step):\n    step.set('c', closed=step.time.hour > HOUR)",
    )
    monkeypatch.syspath_prepend(module.parent)
    options = {
        "feeder": small("New Capacitor.c bus1=b kv=11 kvar=300"),
        "history": history,
        "samples": 3,
        "controllers": [import_module("my_controls").switch],
        "indicators": {"lowest": lambda step: step.v_pu.min()},
    }
    there, here = cosim.assess(scheduler=cluster[0], **options), cosim.assess(jobs=1, **options)
    assert there.summary["cases"] == here.summary["cases"]
    assert there.capacitors["on_hours"].tolist() == [15 * 365]
