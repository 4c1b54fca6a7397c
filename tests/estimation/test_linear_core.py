"""The linear core against dense algebra, on random systems of its kind."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from cosim.estimation.linear import UNRANKED, Factorization, Outputs, SingularError
from cosim.triplets import Triplets

VARIANCE = 1e-4
systems = given(states=st.integers(2, 40), seed=st.integers(0, 1000))


def triplets(dense):
    return Triplets.of(sparse.coo_array(dense))


def random_system(states, seed, density=0.1):
    """With exact rows, correlated rows, a state that all rows share, and ranks in any order."""
    rng = np.random.default_rng(seed)
    count = states + rng.integers(0, 10)
    rows = rng.normal(size=(count, states)) * (rng.random((count, states)) < density)
    rows[range(states), range(states)] += 6
    rows[:, 0] += 0.3 * rng.normal(size=count)
    sigmas = rng.uniform(1e-4, 1e-2, count) * (
        (np.arange(count) >= states) | (rng.random(count) < 0.5)
    )
    covariance = np.diag(sigmas**2)
    covariance[-1, -2] = covariance[-2, -1] = 0.7 * sigmas[-1] * sigmas[-2]
    damping, ranks = np.full(states, 1e-6), rng.integers(UNRANKED, 12, count + states)
    dense = np.block([[covariance, rows], [rows.T, -np.diag(damping)]])
    return rng, Factorization(triplets(rows), triplets(covariance), damping, ranks), dense


@systems
def test_solves_and_the_determinant(states, seed):
    rng, core, dense = random_system(states, seed)
    for shape in ((), (2,), (19,)):
        right = rng.normal(size=(len(dense), *shape))
        right[core.row_count :] /= VARIANCE
        multipliers, step = core.solve(right[: core.row_count], -right[core.row_count :])
        expected = np.linalg.solve(dense, right)
        for found, true in zip(
            (multipliers, step), np.split(expected, [core.row_count]), strict=True
        ):
            assert np.abs(found - true).max() < 1e-8 * np.abs(true).max()
    assert core.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-7)


@systems
def test_spreads_are_parts_of_the_inverse(states, seed):
    rng, core, dense = random_system(states, seed)
    count, inverse = core.row_count, np.linalg.inv(dense)
    outputs = rng.normal(size=(5, 3, states)) * (rng.random((5, 3, states)) < 0.15)
    found = core.spreads(Outputs.of(sparse.csr_array(outputs.reshape(15, states)), 3))
    expected = -outputs @ inverse[count:, count:] @ outputs.swapaxes(1, 2)
    assert found.covariances == pytest.approx(expected, rel=1e-6, abs=1e-12)
    assert found.multiplier_variances == pytest.approx(
        inverse.diagonal()[:count], rel=1e-6, abs=1e-6
    )
    assert found.freedom == count - states


def test_a_front_may_be_wider_than_the_room_first_made_for_it():
    rng, core, dense = random_system(300, 1, density=0.5)
    right = rng.normal(size=core.row_count)
    expected = np.linalg.solve(dense, np.pad(right, (0, 300)))
    assert core.solve(right)[1] == pytest.approx(expected[core.row_count :], abs=1e-7)


def test_pairs_of_outputs_that_all_share_a_state():
    rng, core, dense = random_system(30, 2)
    first, second = rng.normal(size=(2, 150, 30)) * (rng.random((2, 150, 30)) < 0.05)
    second[:, 7] = rng.normal(size=150)
    states = -np.linalg.inv(dense)[core.row_count :, core.row_count :]
    expected = [
        np.sum(a @ states * b, 1) for a, b in ((first,) * 2, (second,) * 2, (first, second))
    ]
    found = core.pair_covariances(sparse.csr_array(first), sparse.csr_array(second))
    assert np.array(found) == pytest.approx(np.array(expected), rel=1e-6, abs=1e-12)


def test_two_states_that_nothing_tells_apart_spoil_no_other():
    """As are a load and a generator behind one meter. The pull on them is far below rounding."""
    rng = np.random.default_rng(3)
    rows = rng.normal(size=(90, 60)) * (rng.random((90, 60)) < 0.05) + 4 * np.eye(90, 60)
    twins, errors = np.hstack([rows, 0.3 * rows[:, :40]]), Triplets.diagonal(np.full(90, 1e-8))
    residuals, ranks = rng.normal(size=90), np.append(np.full(90, UNRANKED), np.arange(100) % 60)
    core = Factorization(triplets(twins), errors, np.full(100, 1e-12), ranks)
    expected = np.linalg.lstsq(rows, residuals)[0]
    assert twins @ core.solve(residuals)[1] == pytest.approx(rows @ expected, abs=1e-8)


@pytest.mark.parametrize("entry", [0.0, np.nan, np.inf])
def test_a_system_with_no_factors_says_so(entry):
    rows, exact = triplets(np.array([[1.0, 2.0], [0.0, entry]])), Triplets.diagonal(np.zeros(2))
    with pytest.raises(SingularError):
        Factorization(rows, exact, np.full(2, 1e-6), np.zeros(4, int))
