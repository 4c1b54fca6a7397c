"""The batch engine's vector instructions, against numpy."""

import numpy as np
import pytest

from cosim.compiled import compiled
from cosim.engines.batch.phasors import in_every_scenario
from cosim.engines.batch.rows import add_multiple, add_product, follow_difference


def operate(x, y, change):
    add_multiple(x, 0, 1.0, 2 - 3j, 1)
    add_multiple(x, 1, 0.0, 0.5j, 1)
    add_product(x, 2, 1.0, -1.0, y, 0, x, 3)
    add_product(x, 3, 0.0, 1.0, y, 1, x, 3)
    follow_difference(y, 2, x, 0, 3, change)


@pytest.fixture(scope="module")
def operated():
    # Compiled from no file, so that no cache outlives a change of the instructions.
    return compiled(type(operate)(operate.__code__.replace(co_filename="<none>"), globals()))


@pytest.mark.parametrize("scenarios", [1, 8, 21])
def test_rows_combine_as_complex_numbers(operated, scenarios):
    rng = np.random.default_rng(scenarios)
    x, y = (in_every_scenario(np.zeros(4, complex), scenarios) for _ in range(2))
    x[:], y[:] = rng.standard_normal((2, *x.shape))
    y[2, 0, 0] = np.nan
    a, b = (each[:, 0] + 1j * each[:, 1] for each in (x, y))
    change = np.full(x.shape[2], 9.0)
    operated(x, y, change)
    wanted = np.array([a[0] + (2 - 3j) * a[1], 0.5j * a[1], a[2] - b[0] * a[3], b[1] * a[3]])
    across = wanted[0] - wanted[3]
    assert x[:, 0] + 1j * x[:, 1] == pytest.approx(wanted, abs=1e-13)
    assert y[2, 0] + 1j * y[2, 1] == pytest.approx(across, abs=1e-13)
    assert change == pytest.approx(np.maximum(abs(across - b[2]) ** 2, 9), nan_ok=True)
