import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import cosim
from cosim.metering.model import MeasurementModel
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import Channel


def plan(*meters):
    rows = [meter.split() for meter in meters]
    return pd.DataFrame(rows, columns=["type", "location"]).assign(error_pct=1)


class DenseRank:
    """Observability by singular values, on the states that Kirchhoff's law and the source allow."""

    def __init__(self, name, balanced):
        self.metered = metered = MeteredNetwork(cosim.Feeder(name), balanced)
        network, size = metered.network, len(metered.solved)
        source, count = network.source, len(network.nodes)
        emf = np.zeros((len(source.ports), size), dtype=complex)
        emf[np.arange(len(emf)), source.ports[:, 0]] = 1
        emf[:, count : count + len(emf)] = source.impedance
        emf /= source.emf[:, None]
        held = np.vstack([-1j * emf, emf[1:] - emf[0]])
        law = MeasurementModel.of(metered.places, []).kirchhoff.tocsr().toarray()
        rows = np.vstack([law, np.hstack([held.real, -held.imag])])
        self.basis = linalg.null_space(rows / np.abs(rows).max(axis=1, keepdims=True))
        self.voltages = self.basis[:count] + 1j * self.basis[size : size + count]

    def jacobian(self, readings):
        channels = [
            Channel(k, place, int(end or 0), p) for k, place, end, p, *_ in readings.to_numpy()
        ]
        return (
            MeasurementModel.of(self.metered.places, channels).jacobian(self.metered.solved)
            @ self.basis
        )

    def blind(self, readings, tolerance, movement):
        unseen = linalg.null_space(self.jacobian(readings), tolerance)
        return np.linalg.norm(self.voltages @ unseen, axis=1) > movement

    def random_plan(self, rng):
        network, share = self.metered.network, rng.uniform(0.1, 0.8)
        lines = [branch.name for branch in network.branches.items if not branch.is_shunt]
        buses = network.nodes.buses
        offered = [("flow", lines, share), ("injection", buses, share / 2), ("pmu", buses, 0.05)]
        chosen = [
            f"{kind} {at}" for kind, places, p in offered for at in places if rng.random() < p
        ]
        return plan(f"voltage {rng.choice(buses)}", *chosen)


@pytest.mark.parametrize(
    ("name", "balanced"), [("ieee30", True), ("bus23", False), ("ieee13", False)]
)
def test_verdicts_agree_with_numerical_rank_on_random_plans(name, balanced):
    dense, rng, verdicts = DenseRank(name, balanced), np.random.default_rng(0), []
    for _ in range(40):
        result = cosim.observe(name, meters=dense.random_plan(rng), balanced=balanced)
        found = ~result.nodes["observable"].to_numpy()
        # Between these tolerances, rank itself gives no single answer.
        surely, possibly = (
            dense.blind(result.readings, *tolerances)
            for tolerances in ((1e-11, 1e-8), (1e-6, 1e-10))
        )
        assert (surely <= found).all()
        assert (found <= possibly).all()
        verdicts.append((result.summary["observable"], np.array_equal(surely, possibly)))
    observable, is_clear = np.transpose(verdicts)
    assert 0 < observable.mean() < 1
    assert is_clear.mean() > 0.6


def test_critical_readings_and_sets_are_those_whose_removal_lowers_the_rank():
    dense, rng, sets_met = DenseRank("ieee30", True), np.random.default_rng(1), 0
    for _ in range(6):
        readings = cosim.observe("ieee30", meters=dense.random_plan(rng), balanced=True).readings
        # A column of this is a relation among the readings; one that is in none is critical.
        relations = linalg.null_space(dense.jacobian(readings).T, 1e-10)
        assert readings["critical"].tolist() == (np.sum(relations**2, axis=1) < 1e-6).tolist()
        for _, members in readings.query("critical_set > 0").groupby("critical_set"):
            values = np.linalg.svd(relations[members.index], compute_uv=False)
            assert values[1:].sum() < 1e-3 * values[0]
            sets_met += 1
    assert sets_met > 0


def test_islands_and_blind_nodes_by_name():
    meters = plan(
        "voltage 1", "flow line.l1_2", "flow line.l2_3", "flow line.l16_17", "injection 17"
    )
    result = cosim.observe("bus23", meters=meters)
    buses = result.nodes.groupby("island")["bus"].agg(set)
    assert (buses[1], buses[2], len(buses[0])) == ({"1", "2", "3"}, {"16", "17", "18"}, 17)
    assert result.islands["observable"].tolist() == [True, False]
    assert result.summary["blind_nodes"][:4] == ["4.1", "4.2", "4.3", "5.1"]
    assert result.summary["blind_with_pseudo"] == 0
    assert cosim.observe("bus23", meters=meters, pseudo=True).summary["observable"]


def test_a_flow_and_the_injection_beyond_it_form_a_critical_set(small):
    meters = plan("voltage src", "flow line.one", "flow line.two", "injection b")
    readings = cosim.observe(small(), meters=meters, balanced=True).readings
    assert set(readings.query("critical")["location"]) == {"line.one"}
    assert set(readings.query("critical_set > 0")["location"]) <= {"src", "line.two", "b"}
    twice = cosim.observe(
        small(), meters=plan("voltage src", "voltage src"), balanced=True
    ).readings
    assert twice["critical_set"].tolist() == [1, 1]


def test_dc_names_its_blind_buses(small):
    readings = pd.DataFrame({"kind": ["p"], "location": "line.one", "value": 1000, "sigma": 5})
    with pytest.raises(cosim.UnobservableError, match=r"1 node unobservable: b\."):
        cosim.estimate(small(), readings, balanced=True, method="dc", pseudo=False)
