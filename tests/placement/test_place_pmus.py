from itertools import combinations

import pandas as pd
import pytest

import cosim
from reference import bundled

SCADA = pd.read_csv(bundled("ieee30")[0].with_name("meters.csv"), dtype={"location": str})


def ends(branch):
    return set(branch.partition(".")[2][1:].split("_"))


BRANCHES = [ends(name) for name in SCADA.query("type == 'flow'")["location"]]
AROUND = {str(bus): set().union(*(b for b in BRANCHES if str(bus) in b)) for bus in range(1, 31)}
NEEDS = [
    (
        {"voltage": {at}, "injection": AROUND.get(at)}.get(meter) or ends(at),
        1 + (meter != "voltage"),
    )
    for meter, at in SCADA[["type", "location"]].to_numpy()
]


def covered(pmus):
    """The paper's rule on IEEE 30, from the meters' names alone."""
    seen = set().union(*(AROUND[bus] for bus in pmus))
    return sum(readings for needed, readings in NEEDS if needed <= seen)


@pytest.mark.parametrize(
    ("name", "survive_loss", "count"),
    [("ieee30", False, 10), ("ieee118", False, 32), ("ieee30", True, 21), ("ieee118", True, 68)],
)
def test_the_fewest_pmus_that_see_every_bus(name, survive_loss, count):
    result = cosim.place_pmus(name, survive_loss=survive_loss)
    assert (len(result.summary["buses"]), result.summary["gap"]) == (count, 0)
    assert result.nodes["sightings"].min() == 1 + survive_loss
    pmus = result.meters.query("type == 'pmu'").iloc[int(survive_loss) :]
    assert cosim.observe(name, meters=pmus, balanced=True).summary["observable"]


@pytest.mark.parametrize(
    ("buses", "seen"),
    [("6,10,15,25", 21), ("2,6,10,12,23,27", 25), ("2,4,6,10,12,18,24,27", 28)],
)
def test_the_papers_sets_see_as_many_buses_as_they_should(buses, seen):
    steps = cosim.place_pmus("ieee30", existing=buses, balanced=True).steps
    assert steps.loc[0, ["nodes_seen", "covered"]].tolist() == [seen, covered(buses.split(","))]


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_milp_equals_brute_force(count):
    summary = cosim.place_pmus("ieee30", count=count, balanced=True).summary
    assert (
        summary["covered"]
        == covered(summary["buses"])
        == max(map(covered, combinations(AROUND, count)))
    )
    assert cosim.place_pmus("ieee30", count=count).summary["covered"] == 3 * summary["covered"]


@pytest.mark.parametrize(("name", "count"), [("ieee30", 4), ("ieee30", 8), ("ieee118", 15)])
def test_the_genetic_algorithm_comes_near_but_never_beats_it(name, count):
    options = {"count": count, "balanced": True, "runs": 20}
    exact = cosim.place_pmus(name, **options).summary["covered"]
    one, two = (cosim.place_pmus(name, search="genetic", jobs=n, **options).summary for n in (1, 2))
    assert (one["genetic"], one["buses"]) == (two["genetic"], two["buses"])
    assert len(one["buses"]) == count
    assert (
        0.85 * exact < one["genetic"]["mean"] <= one["genetic"]["best"] == one["covered"] <= exact
    )


@pytest.mark.parametrize("search", ["milp", "genetic"])
def test_existing_and_barred_sites_are_respected(search):
    meters = pd.concat([SCADA, pd.DataFrame({"type": ["pmu"], "location": "30", "error_pct": 1})])
    options = {"existing": "1", "bar": ["6", "10,12"], "balanced": True, "runs": 5, "jobs": 1}
    result = cosim.place_pmus("ieee30", meters=meters, count=2, search=search, **options)
    pmus = result.meters.query("type == 'pmu'").set_index("location")["new"]
    assert (sorted(pmus.index[~pmus]), pmus.sum()) == (["1", "30"], 2)
    free = set(AROUND) - {"1", "30", "6", "10", "12"}
    assert result.summary["covered"] == max(
        covered([*pair, "1", "30"]) for pair in combinations(free, 2)
    )


def test_a_bus_that_no_free_site_sees_is_named():
    with pytest.raises(cosim.StudyError, match="the buses 26"):
        cosim.place_pmus("ieee30", bar="25,26")


def test_a_pmu_on_a_lateral_sees_only_that_laterals_phases(tmp_path):
    meters = pd.DataFrame({"type": ["voltage"], "location": "684", "error_pct": 1})
    result = cosim.place_pmus("ieee13", meters=meters, existing="611", out=tmp_path)
    assert result.steps.loc[0, ["nodes_seen", "covered"]].tolist() == [2, 1]
    assert cosim.observe("ieee13", meters=result.meters.query("type == 'pmu'")).summary[
        "observable"
    ]


def test_errors_in_covered_readings_are_caught_by_phase():
    placed = cosim.place_pmus("ieee30", count=4, balanced=True, meter_error=0.1)
    readings = cosim.measure("ieee30", meters=placed.meters, balanced=True).readings
    readings = readings.query("time == time.max()").dropna(subset="sigma").reset_index(drop=True)
    targets = placed.readings.index[placed.readings["covered"]]
    assert len(targets) == placed.summary["covered"] > 40
    # One snapshot for each covered reading, wrong by 5 % of a voltage, or by 15 MW or Mvar.
    errors = (0.05 * readings["value"]).where(readings["kind"] == "v", 15_000)
    snapshots = [
        readings.assign(time=row, value=readings["value"] + errors * (readings.index == row))
        for row in targets
    ]
    result = cosim.estimate("ieee30", pd.concat(snapshots), balanced=True, method="phase", jobs=1)
    rejected = result.residuals["rejected"].to_numpy().reshape(len(targets), -1)
    assert [row.nonzero()[0].tolist() for row in rejected] == [[row] for row in targets]
