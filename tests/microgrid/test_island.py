"""Islands, against the figures of Nogueira (2024) and against OpenDSS."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.bundled import FEEDERS
from cosim.errors import InputError, StudyError
from cosim.metering.tables import reading_table
from cosim.microgrid.feeder import IslandedFeeder
from cosim.tables.inputs import Inputs
from island_reference import DenseIsland, island_lines

QUIET = {"quiet": True, "report": False}
DROOP = pd.read_csv(FEEDERS["bus33"].folder / "droop.csv", dtype={"bus": str})
PUBLISHED = DROOP.drop(columns=["s_max_kva", "q_min_kvar", "q_max_kvar"])
MASTER = (FEEDERS["bus33"].folder / "master.dss").read_text("utf-8")
BASE_KV = 12.66
BASE_A = 1000 / BASE_KV / 3**0.5
UNITS = {"v": BASE_KV, "v_angle": np.degrees(1), "f": 60, "p": 1000, "q": 1000}
UNITS |= {"i_re": BASE_A, "i_im": BASE_A}
PMUS = {"1", "2", "5", "12", "16", "20", "23", "29", "31"}

# Branch, true I, then WLS's real part and objective at 15 % and at 5 %.
REVERSED = [
    ("1_2", -0.422 + 0.202j, (-0.358, 0.752), (-0.401, 0.832)),
    ("5_6", 0.231 - 0.113j, (0.157, 0.204), (0.194, 0.241)),
    ("12_13", 0.356 - 0.156j, (0.302, 0.516), (0.338, 0.573)),
    ("16_17", 0.082 - 0.037j, (0.070, 0.028), (0.078, 0.031)),
    ("23_24", 0.388 - 0.186j, (0.329, 0.632), (0.368, 0.702)),
    ("29_30", 0.383 - 0.192j, (0.326, 0.630), (0.364, 0.698)),
]


@pytest.fixture(scope="module")
def published():
    return cosim.island("bus33", droop=PUBLISHED, **QUIET)


@pytest.fixture(scope="module")
def paper(published):
    """The paper's 71 exact readings with unit weights; currents are by Ohm's law."""
    table = published.voltages.query("phase == 1").set_index("bus")
    v = table.v_pu * np.exp(1j * np.radians(table.angle_deg))
    rows = []
    for bus in sorted(PMUS):
        values = abs(v[bus]), np.angle(v[bus]), published.summary["frequency_hz"] / 60
        rows += [(k, bus, None, x) for k, x in zip(("v", "v_angle", "f"), values, strict=True)]
    for a, b, ohms in island_lines(MASTER):
        if PMUS & {a, b}:
            current = (v[a] - v[b]) * BASE_KV**2 / ohms
            name = f"line.l{a}_{b}"
            rows += [("i_re", name, 1, current.real), ("i_im", name, 1, current.imag)]
    for each in published.generators.itertuples():
        name = f"vsource.droop_{each.bus}"
        rows += [("p", name, 1, -each.p_kw / 1000), ("q", name, 1, -each.q_kvar / 1000)]
    readings = pd.DataFrame(rows, columns=["kind", "location", "terminal", "value"])
    unit = readings.kind.map(UNITS)
    assert len(readings) == 71
    return readings.assign(time="2024-01-01", value=readings.value * unit, sigma=unit)


def with_reversed(readings, branch, **options):
    """The result, and its current in that branch."""
    is_wrong = readings.location == f"line.l{branch}"
    wrong = readings.assign(value=readings.value.mask(is_wrong, -readings.value))
    result = cosim.estimate("bus33", wrong, droop=PUBLISHED, balanced=True, **options, **QUIET)
    found = result.residuals.query(f"location == 'line.l{branch}'").set_index("kind").estimate
    return result, complex(found["i_re"], found["i_im"]) / BASE_A


def test_on_the_grid_it_has_the_known_loss():
    assert cosim.inspect("bus33", **QUIET).summary["loss_kw"] == pytest.approx(202.7, abs=0.05)


def test_the_published_table_gives_the_published_flow(published):
    assert published.summary["frequency_hz"] == pytest.approx(59.7922, abs=5e-5)
    assert published.summary["loss_kw"] == pytest.approx(16.542, abs=5e-4)
    assert published.summary["opendss_difference_pu"] < 1e-6
    v = published.voltages.groupby("bus").v_pu.mean()
    assert [v["1"], v["24"]] == pytest.approx([1.09299, 1.08244], abs=5e-6)


def test_the_optimum_is_the_published_one_and_reads_back(tmp_path):
    poor = DROOP.assign(p_droop_pu=0.005, q_droop_pu=0.01, f0_hz=60, v0_pu=1.02)
    best = cosim.island("bus33", droop=poor, optimize=True, out=tmp_path / "best", **QUIET)
    assert best.summary["loss_before_kw"] > 20
    assert best.summary["loss_kw"] == pytest.approx(16.5496, abs=2e-3)
    assert best.generators.s_kva.max() < 2000.01
    again = cosim.island("bus33", droop=tmp_path / "best" / "droop.csv", **QUIET)
    assert again.summary["loss_kw"] == pytest.approx(best.summary["loss_kw"], abs=1e-4)
    assert again.summary["opendss_difference_pu"] < 1e-6


def test_a_generator_stays_at_its_limit_and_the_rest_follow_their_droops():
    result = cosim.island("bus33", droop=DROOP.assign(s_max_kva=[1500, 2000, 2000]), **QUIET)
    assert result.generators.s_kva[0] == pytest.approx(1500, abs=0.01)
    by_droop = 1000 * (DROOP.f0_hz - result.summary["frequency_hz"]) / 60 / DROOP.p_droop_pu
    assert list(result.generators.p_kw[1:]) == pytest.approx(list(by_droop[1:]))
    assert result.generators.p_kw.sum() == pytest.approx(3715 + result.summary["loss_kw"])


def test_an_overloaded_island_says_so():
    with pytest.raises(StudyError, match="cannot carry"):
        cosim.island("bus33", droop=DROOP.assign(s_max_kva=1200), **QUIET)


def test_a_droop_table_with_an_unknown_bus_is_refused():
    with pytest.raises(InputError, match="nowhere"):
        cosim.island("bus33", droop=DROOP.assign(bus=["2", "nowhere", "29"]), **QUIET)


def test_a_blank_setting_is_named():
    with pytest.raises(InputError, match="f0_hz has no value"):
        cosim.island("bus33", droop=DROOP.assign(f0_hz=[60, None, 60]), **QUIET)


@pytest.mark.parametrize(("branch", "true", "at_15", "at_5"), REVERSED)
def test_a_reversed_current_gives_the_recomputed_figures(paper, branch, true, at_15, at_5):
    for band, expected in ((15, at_15), (5, at_5)):
        result, current = with_reversed(paper, branch, pseudo_band=band)
        found = current.real, result.snapshots.objective[0]
        dense = DenseIsland(MASTER, DROOP, PMUS).with_reversed(branch, band)
        assert found == pytest.approx(dense, abs=2e-4)
        # The table is itself up to 0.0034 from that solution.
        assert found == pytest.approx(expected, abs=4e-3)
    result, current = with_reversed(paper, branch, pseudo_band=5, method="mcc", kernel=0.05)
    errors = (result.residuals.value - result.residuals.estimate) / result.residuals.kind.map(UNITS)
    correntropy = np.exp(-(errors**2) / (2 * 0.05**2)).mean() / (0.05 * np.sqrt(2 * np.pi))
    # Only the wrong reading sees bus 5's load of 0.06 pu, so even its tiny weight takes that load
    # to the edge of its band. The table has the true current there, with the same objective.
    special = {"16_17": (0.078, 7.795), "5_6": (true.real - 0.05 * 0.06 / 1.092, 7.754)}
    expected = special.get(branch, (true.real, 7.754))
    assert (current.real, correntropy) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("branch", "true"), [case[:2] for case in REVERSED])
def test_the_default_kernel_rejects_every_reversed_current(paper, branch, true):
    readings = paper.assign(sigma=paper.sigma / 600)
    _, current = with_reversed(readings, branch, pseudo_band=5, method="mcc")
    assert abs(current - true) < 0.025 * abs(true)


@pytest.mark.parametrize("method", ["wls", "mcc"])
def test_exact_readings_return_the_unbalanced_island(method):
    feeder = IslandedFeeder(Inputs(), cosim.Feeder("ieee13"), None)
    estimator = cosim.Estimator(feeder, method=method)
    metered = estimator._metered
    model = cosim.Meters(feeder)._model
    values, true = model.values(metered.solved) * model.units, metered.solved
    readings = reading_table(pd.Index([""]), model.channels, value=values, sigma=1e-3 * model.units)
    metered.solved = true * np.append(np.linspace(0.97, 1, len(true) - 1), 1 / true[-1])
    _, snapshots = estimator._read(Inputs(), readings)
    builder = estimator._builder(snapshots.readings.channels)
    exact = builder.model.values(true)[builder.real_count :]
    [(_, answer)] = estimator._answers(snapshots, np.array([[exact, 0 * exact + 1e-3]]))
    assert abs(true[-1] - 1) > 1e-4
    assert np.abs(answer.estimate.state - true).max() < 1e-7


def test_opendss_confirms_the_unbalanced_island_and_its_optimum():
    best = cosim.island("ieee13", optimize=True, **QUIET).summary
    assert best["opendss_difference_pu"] < 1e-6
    assert best["loss_kw"] < best["loss_before_kw"]


def test_mcc_survives_several_gross_errors_at_sampled_loads():
    options = {"droop": "bus33", "balanced": True, "days": 1, "jobs": 1, **QUIET}
    faults = {"gross_count": 3, "gross_kind": "reversed", "pseudo_band": 15}
    scores = cosim.validate("bus33", method=["wls", "mcc"], **faults, **options).summary["methods"]
    assert scores["mcc"]["failed"] == 0
    assert scores["mcc"]["detection_rate"] > 0.9
    assert scores["mcc"]["frequency_rmse_hz"] < scores["wls"]["frequency_rmse_hz"] / 2


def test_gross_errors_are_not_taken_for_unbalanced_generators():
    options = {"droop": "ieee13", "method": "mcc", "days": 1, "jobs": 1, **QUIET}
    result = cosim.validate("ieee13", gross_count=3, **options)
    assert not result.snapshots.source_released.any()
    assert result.summary["methods"]["mcc"]["v_rmse_pu"] < 1e-4


def test_droop_laws_that_are_a_little_off_can_be_allowed_for():
    options = {"balanced": True, "jobs": 1, **QUIET}
    measured = cosim.measure("bus33", droop="bus33", **options)
    readings, truth = (
        measured.readings[: 4 * measured.summary["channels"]],
        measured.truth[: 4 * 33],
    )
    told = cosim.island("bus33").droop.eval("v0_pu = v0_pu + 0.003 * (bus == '12')")
    exact, tolerant = (
        cosim.estimate("bus33", readings, droop=told, droop_error=error, **options)
        for error in (0, 1)
    )
    errors = [
        ((r.state.v_pu - truth.v_pu) / r.state.v_std_pu).abs().max() for r in (exact, tolerant)
    ]
    assert errors[0] > 8 and errors[1] < 3.5
    assert tolerant.snapshots.p_value.min() > 1e-3
    with pytest.raises(cosim.InputError, match="`droop_error` goes with `droop`"):
        cosim.estimate("bus33", readings, droop_error=1)


def test_an_absurd_droop_is_named_in_every_study():
    droop = cosim.island("bus33").droop.assign(p_droop_pu=4, s_max_kva=None)
    readings = cosim.measure("bus33", droop="bus33", balanced=True).readings
    first = readings.query("time == time.min() and kind != 'f'")
    with pytest.raises(cosim.StudyError, match="p_droop_pu is 4"):
        cosim.measure("bus33", droop=droop)
    with pytest.raises(cosim.StudyError, match="p_droop_pu is 4"):
        cosim.estimate("bus33", first, droop=droop, balanced=True)


def test_bands_hold_on_the_grid_however_the_meters_pull():
    readings = cosim.measure("ieee13", jobs=1, **QUIET).readings
    night = readings[readings.time == readings.time[0]]
    loads = cosim.estimate("ieee13", night, pseudo_band=10, **QUIET).pseudo_readings
    places = (loads.estimate - loads.value).abs() / (3**0.5 * loads.sigma)
    assert places.max() == pytest.approx(1, abs=1e-4)
