import numpy as np
import pandas as pd
import pytest

import cosim

DAY = pd.date_range("2021-03-01", periods=24, freq="h")
RAMP = np.arange(1.0, 25)


@pytest.fixture
def powers(tmp_path):
    """Replays a feeder, and gives the result and each element's injection in each hour."""

    def replay(feeder, **options):
        out = tmp_path / "out"
        result = cosim.replay(feeder, record=True, out=out, report=False, jobs=1, **options)
        table = result.powers.assign(kva=result.powers["p_kw"] + 1j * result.powers["q_kvar"])
        return result, {name: rows["kva"].to_numpy() for name, rows in table.groupby("element")}

    return replay


def close_to(expected):
    return pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", ["Load.Shop", "SHOP", "a"])
def test_a_series_drives_the_element_it_is_named_after(small, powers, name):
    result, kva = powers(small(), history=pd.DataFrame({name: 10 * RAMP}, DAY))
    assert kva["load.shop"] == close_to(-10 * RAMP * (1 + 1j / 3))
    assert kva["load.farm"] == close_to(np.full(24, -400 - 150j))
    assert any("1 element kept the feeder's rating: load.farm" in note for note in result.notes)


def test_an_assignment_scales_series_and_is_written_back(small, powers):
    feeder = small("New Generator.turbine bus1=b kv=11 kw=240 pf=1")
    history = pd.DataFrame({"x_kw": RAMP, "x_kvar": RAMP[::-1], "w": RAMP, "idle": RAMP}, DAY)
    rows = [("shop", "x", 2, None), ("farm", "x_kw", 2, 3), ("Generator.turbine", "w", None, None)]
    assign = pd.DataFrame(rows, columns=["element", "series", "scale", "q_scale"])
    result, kva = powers(feeder, history=history, assign=assign)
    assert kva["load.shop"] == close_to(-2 * RAMP - 2j * RAMP[::-1])
    assert kva["load.farm"] == close_to(-2 * RAMP - 3j * RAMP[::-1])
    assert kva["generator.turbine"] == close_to(10 * RAMP)
    assert any("drive no element: idle" in note for note in result.notes)
    again = cosim.replay(feeder, history=history, assign=result.assignment, jobs=1)
    assert again.summary["cases"] == result.summary["cases"]


def test_an_element_with_no_series_keeps_its_own_shape(small, powers):
    halves = " ".join(str(point / 48) for point in range(48))
    extra = f"""
        New Loadshape.halves npts=48 minterval=30 mult=[{halves}]
        Edit Load.farm daily=halves
        New Loadshape.kw npts=2 interval=1 mult=[10 30] qmult=[1 2] useactual=yes
        New Load.pump bus1=b kv=11 yearly=kw
    """
    _, kva = powers(small(extra), history=pd.DataFrame({"shop": RAMP}, DAY))
    assert kva["load.farm"] == close_to(-(400 + 150j) * np.arange(48) / 48)
    assert kva["load.pump"][1::2] == close_to([-10 - 1j, -30 - 2j] * 12)


def test_with_no_history_the_feeders_yearly_shapes_serve(small, write):
    shape = np.random.default_rng(0).uniform(0.3, 1, 8760).round(4)
    write("year.csv", "\n".join(map(str, shape)))
    feeder = small("New Loadshape.y npts=8760 mult=(file=year.csv)\nBatchEdit Load..* yearly=y")
    result = cosim.replay(feeder, jobs=1)
    assert "own yearly shapes" in result.notes[0]
    delivered = result.hourly["source_kw"] - result.hourly["loss_kw"]
    assert delivered.to_numpy() == pytest.approx(1000 * shape, abs=0.05)


def test_else_the_bundled_year_peaks_at_each_rating(small, powers):
    result, kva = powers(small("New PVSystem.roof bus1=b kv=11 pmpp=80 kva=90"))
    assert "bundled year" in result.notes[0]
    assert -kva["load.shop"].real.min() == close_to(600)
    assert kva["load.shop"].imag.sum() / kva["load.shop"].real.sum() == pytest.approx(1 / 3, 1e-4)
    assert kva["pvsystem.roof"].real.max() == close_to(80)


def test_a_case_may_change_a_shape_under_its_old_name(small, write):
    feeder = small("New Loadshape.s npts=2 mult=[0.5 1]\nBatchEdit Load..* yearly=s")
    case = write("off.dss", "Edit Loadshape.s mult=[0 0]")
    cases = cosim.assess(feeder, case=["base", case], samples=1, jobs=1).summary["cases"]
    assert cases["off"]["import_mwh"]["mean"] < 1 < 6000 < cases["base"]["import_mwh"]["mean"]


def test_a_series_far_out_of_scale_is_questioned(small):
    result = cosim.replay(small(), history=pd.DataFrame({"shop": RAMP / 24}, DAY), jobs=1)
    assert any("not in kW: load.shop peaks at 1 kW" in note for note in result.notes)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("shoq,x,1", r"line 2.*'shoq'\. Did you mean 'shop'"),
        ("shop,y,1", r"line 2: the history has no series 'y'"),
        ("b,x,1", r"line 2: 'b' could be load\.farm, generator\.g"),
        ("shop,x,1\nLoad.shop,x,2", r"line 3: load\.shop is assigned a second time"),
    ],
)
def test_a_bad_assignment_is_refused(small, write, row, message):
    assign = write("assign.csv", "element,series,scale\n" + row)
    feeder = small("New Generator.g bus1=b kv=11 kw=1")
    with pytest.raises(cosim.InputError, match=message):
        cosim.replay(feeder, history=pd.DataFrame({"x": RAMP}, DAY), assign=assign)


def test_a_bad_unit_is_refused(small, write):
    assign = write("assign.csv", "element,series,unit\nshop,x,furlongs")
    with pytest.raises(cosim.InputError, match="line 2: the unit 'furlongs' is not kW, kVA or A"):
        cosim.Sampler(small(), history=pd.DataFrame({"x": RAMP}, DAY), assign=assign)


def test_meters_add_up_on_one_load_and_are_written_back(small, powers, write):
    history = pd.DataFrame({"x_kw": RAMP, "x_kvar": RAMP[::-1], "y": RAMP**2, "z": 9.0}, DAY)
    rows = "shop,x,2,\nshop,y,,\nfarm,y,0.5,\nfarm,z,,kVA"
    assign, feeder = write("a.csv", "element,series,scale,unit\n" + rows), small()
    result, kva = powers(feeder, history=history, assign=assign)
    assert kva["load.shop"] == close_to(-2 * RAMP - 2j * RAMP[::-1] - RAMP**2 * (1 + 1j / 3))
    unit = (400 + 150j) / abs(400 + 150j)
    assert kva["load.farm"] == close_to(-(RAMP**2) / 2 * (1 + 0.375j) - 9 * unit)
    assert result.assignment["series"].tolist() == ["x", "y", "y", "z"]
    assert not any("not used" in note.lower() for note in result.notes)
    again = cosim.replay(feeder, history=history, assign=result.assignment, jobs=1)
    assert again.summary["cases"] == result.summary["cases"]


def assigned(feeder, name, rows):
    """A history of two series, of which the first one may be energy or power."""
    halves = pd.date_range(DAY[0], periods=48, freq="30min")
    history = pd.DataFrame({"meter": name, "value": np.repeat(RAMP, 2)}, halves)
    other = pd.DataFrame({"y": RAMP}, DAY)
    assign = pd.DataFrame(rows, columns=["element", "series", "scale", "unit"]) if rows else None
    sampler = cosim.Sampler(feeder, history=[history, other], assign=assign)
    return sampler.history["load.shop_kw"].to_numpy(), sampler.notes


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("shop", []),
        ("x", [("shop", "x", 1, "")]),
        ("x", [("shop", "x", 4, ""), ("shop", "y", 1, "")]),
        ("x", [("source", "x", 4, "")]),
    ],
)
def test_a_doubtful_series_is_not_taken_at_face_value(small, name, rows):
    with pytest.raises(cosim.InputError, match="Is each value the energy"):
        assigned(small(), name, rows)


@pytest.mark.parametrize(
    ("scale", "unit", "factor", "is_noted"),
    [(None, "", 25, False), (4, "", 4, True), (1, "kW", 1, False)],
)
def test_a_doubtful_series_may_be_a_shape_scaled_or_settled(small, scale, unit, factor, is_noted):
    kw, notes = assigned(small(), "x", [("shop", "x", scale, unit)])
    assert kw == pytest.approx(factor * RAMP)
    assert any("Is each value the energy" in note for note in notes) == is_noted


def test_an_element_s_own_name_is_not_searched_for_a_unit(small):
    feeder = small("New Load.house_wh bus1=b kv=11 kw=20")
    history = pd.DataFrame({"house_wh": RAMP, "shop_MW": RAMP / 1000}, DAY)
    found = cosim.Sampler(feeder, history=history).history
    assert found["load.house_wh_kw"].tolist() == RAMP.tolist()
    assert found["load.shop_kw"].tolist() == pytest.approx(RAMP)


def test_series_named_by_their_unit_or_their_tag_can_be_assigned(small, write):
    assign = write("assign.csv", "element,series\nshop,kW\n")
    found = cosim.Sampler(small(), history=pd.DataFrame({"kW": RAMP}, DAY), assign=assign).history
    assert found["load.shop_kw"].max() == 600
    tags = pd.concat(pd.DataFrame({"Tag": tag, "Value": 9.0, "Unit": "A"}, DAY) for tag in "XY")
    assert cosim.inspect(history=tags).series["series"].tolist() == ["x", "y"]
    lone = pd.DataFrame({"F.MVAR": 1.0, "x": 2.0}, DAY)
    with pytest.raises(cosim.InputError, match=r"no series 'f\.mvar'"):
        cosim.Sampler(small(), history=lone, assign=write("a.csv", "element,series\nshop,F.MVAR"))


def test_inspect_says_what_each_series_drives_or_what_would_stop_a_run(small, tmp_path):
    history = pd.DataFrame(
        {"shop": 9 * RAMP, "x": RAMP, "y": RAMP, "head (A)": 30, "spare": 1}, DAY
    )
    assign = pd.DataFrame({"element": ["farm", "farm", "Line.one"], "series": ["x", "y", "head"]})
    result = cosim.inspect(small(), history=history, assign=assign, out=tmp_path / "out")
    assert result.series["drives"].tolist() == ["load.shop", *["load.farm"] * 2, "line.one", ""]
    assert {"calendar", "map"} <= cosim.load(tmp_path / "out").figures().keys()
    stopped = cosim.inspect(small(), history=history.rename(columns={"shop": "shop (A)"}))
    assert any("would stop with an error" in note and "amps" in note for note in stopped.notes)
    assert stopped.series["peak_unit"].tolist() == ["A", "kW", "kW", "A", "kW"]
    with pytest.raises(cosim.InputError, match="Give a feeder, or `history`"):
        cosim.inspect()


def test_a_history_that_drives_nothing_is_refused(small):
    with pytest.raises(cosim.InputError, match=r"No series.*`assign`"):
        cosim.replay(small(), history=pd.DataFrame({"x": RAMP}, DAY))


def test_a_load_has_the_same_bundled_series_in_every_case(small, write):
    cases = ["base", write("fewer.dss", "Disable Load.shop")]
    rows = cosim.assess(small(), case=cases, samples=1, jobs=1).assignment
    assert rows.query("element == 'load.farm'")["case"].tolist() == [""]


def test_a_driven_generator_keeps_its_var_limits(small, powers):
    feeder = small(
        "New Generator.g bus1=b kv=11 kw=200 pf=1 model=3 vpu=1.01 maxkvar=900 minkvar=-900"
    )
    _, kva = powers(feeder, history=pd.DataFrame({"g": 200.0}, DAY))
    assert 100 < kva["generator.g"][-1].imag <= 900


def test_a_metered_pv_series_is_limited_by_the_inverter_alone(small, powers):
    feeder = small("New PVSystem.pv bus1=b kv=11 pmpp=100 kva=200")
    _, kva = powers(feeder, history=pd.DataFrame({"pv": 10 * RAMP}, DAY))
    assert kva["pvsystem.pv"] == close_to(np.minimum(10 * RAMP, 200))


def test_inputs_that_have_no_effect_are_noted(small, write):
    history = pd.DataFrame({"shop": 20 * RAMP, "pv_kw": -RAMP, "pv_kvar": RAMP}, DAY)
    assign = write("a.csv", "element,series,case\nfarm,shop,mroe")
    cases = ["base", write("more.dss", "Edit Load.shop kw=900")]
    feeder = small("New PVSystem.pv bus1=b kv=11 pmpp=30")
    notes = " ".join(cosim.replay(feeder, history=history, assign=assign, case=cases, jobs=1).notes)
    for words in (
        "not used: mroe",
        "rate load.shop differently",
        "negative series",
        "inverter sets a PV system's kvar",
    ):
        assert words in notes


def test_cases_that_are_probably_mistakes_are_noted(small, write):
    cases = {
        "typo": "Edit Line.onee length=9",
        "short": "New Load.x bus1=b kv=0.48 kw=500",
        "sunny": "New PVSystem.p bus1=b kv=11 pmpp=50",
    }
    files = [write(f"{name}.dss", text) for name, text in cases.items()]
    history = pd.Series(20 * RAMP, DAY, name="shop")
    notes = " ".join(cosim.replay(small(), history=history, case=["base", *files], jobs=1).notes)
    for words in (
        "typo gives exactly the same results as base",
        "short, voltages run from 0.",
        "day and night",
    ):
        assert words in notes


def test_watts_that_no_line_could_carry_are_refused_and_per_unit_is_questioned(small, history):
    with pytest.raises(cosim.InputError, match=r"'farm' in watts\?.*\[W\]"):
        cosim.replay(small(), history=history[["farm"]].iloc[:24] * 1000)
    feeder = small("New Load.home bus1=b kv=11 kw=8")
    per_unit = history[["farm"]].iloc[:24].set_axis(["home"], axis=1) / 600
    assert any(
        "in watts or per unit" in note for note in cosim.replay(feeder, history=per_unit).notes
    )


def test_a_file_of_one_series_drives_the_element_that_it_is_named_after(small, write, history):
    path = write("Farm.csv", history["farm"].iloc[:24].rename("Sum [kWh]").to_csv())
    links = cosim.replay(small(), history=path).assignment.set_index("element")
    assert links.loc["load.farm", ["series", "scale"]].tolist() == ["sum", 1]
