import subprocess
import sys

import pandas as pd
import pytest


def test_help_needs_no_numerical_library():
    code = "import sys, cosim.cli; assert not {'numpy', 'pandas', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_help_offers_no_value_for_a_flag(run):
    [line] = (line for line in run("inspect --help")[1].splitlines() if "--quiet" in line)
    assert "bool" not in line.lower()


def test_assess_prints_its_cases_and_where_the_results_are(run, tmp_path):
    status, output, errors = run("assess bus23 --samples 2 --jobs 1 --no-report")
    assert (status, errors) == (0, "")
    assert all(
        word in output for word in ("capacitors", "regulator", "Losses, MWh", "assess-bus23")
    )
    samples = pd.read_csv(tmp_path / "results/assess-bus23/samples.csv")
    assert list(samples.columns[:4]) == ["case", "sample", "loss_mwh", "violation_pu_h"]
    assert len(samples) == 10
    assert not (tmp_path / "results/assess-bus23/report.html").exists()


def test_from_an_example_to_an_estimate(run, tmp_path):
    assert "ieee13" in run("example")[1]
    assert run("example ieee13 mine")[0] == 0
    assert run("measure mine/master.dss --meters mine/meters.csv --quiet --no-report") == (
        0,
        "",
        "",
    )
    status, output, _ = run("estimate mine/master.dss results/measure-mine/readings.csv --out e")
    assert status == 0
    assert "Snapshots" in output
    assert len(pd.read_csv(tmp_path / "e/state.csv")) == 24 * 38


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("inspect nowhere.dss", 2, "nowhere.dss is neither a file nor a bundled feeder"),
        ("assess buss23", 2, "Did you mean 'bus23'?"),
        ("assess bus23 --case capacitor", 2, "Did you mean 'capacitors'?"),
        ("assess bus23 --history year.csv", 2, "year.csv: no such file"),
        ("assess bus23 --samples 0", 2, "--samples must be"),
        ("assess bus23 --vmin 1.1", 2, "--vmin below --vmax"),
        ("assess bus23 --correlation time", 2, "Choose from space-time, space, none"),
        ("validate bus23 --method best", 2, "Unknown --method 'best'"),
        ("validate bus23 --rho 1", 2, "--rho must lie"),
        ("validate bus23 --gross-rate 10", 2, "a share from 0 to 1"),
        ("inspect bus23 --case all --case base", 2, "one --case at a time"),
        ("example ieee14", 2, "no bundled feeder 'ieee14'"),
        ("assess small.dss", 1, "small.dss: the power flow did not converge"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing_behind(
    run, small, tmp_path, line, status, message
):
    small("New Load.huge bus1=b kv=11 kw=90000 vminpu=0 vlowpu=0")
    found, output, errors = run(line)
    assert (found, output, errors.count("\n")) == (status, "", 1)
    assert message in errors
    assert not (tmp_path / "results").exists()


def test_a_target_out_of_reach_exits_with_1_and_keeps_the_best_plan(run, tmp_path):
    line = "place-meters uk95 --balanced --angle-floor 0 --check-draws 0 --out p --max-meters"
    assert run(f"{line} 0")[0] == 0
    status, _, errors = run(f"{line} 1")
    assert (status, "out of reach within --max-meters 1" in errors) == (1, True)
    assert pd.read_csv(tmp_path / "p/meters.csv")["new"].sum() == 1
