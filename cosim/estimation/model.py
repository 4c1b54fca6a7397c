"""The public `EstimationModel`."""

import numpy as np
import pandas as pd
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints, Sparse
from cosim.errors import counted, require
from cosim.estimation.posing import Posed
from cosim.estimation.problem import Problem
from cosim.estimation.wls import as_state
from cosim.metering.snapshots import Snapshots
from cosim.network.tables import voltage_table


class EstimationModel:
    """The equations of one snapshot, for a method of your own: z = h(x) + e, subject to A x = b.

    `Estimator.model` returns one. Your method also gets one if it has a parameter named `model`.

    The state x holds the node voltages, and the currents that loads, generators and sources inject.
    All the real parts come first, and then all the imaginary parts. Angles are in radians. Other
    values are in per unit of each node's base voltage, and of 1 MVA on each conductor.

    The network is taken as exact. Its taps, banks and switches are as the snapshot reports them.
    Those that are not reported are as in the feeder's files.

    Examples
    --------
    Weighted least squares by Gauss-Newton steps on the constrained system:

    >>> from scipy import sparse
    >>> from scipy.sparse.linalg import spsolve
    >>> def my_wls(readings, model):
    ...     x, (a, b) = model.start, model.constraints
    ...     pull = -1e-6 * sparse.eye_array(len(x))  # settles currents that no reading sees
    ...     for _ in range(5):
    ...         h = model.jacobian(x)
    ...         rows = [[model.covariance, None, h], [None, None, a], [h.T, a.T, pull]]
    ...         right = np.concatenate([model.residuals(x), b - a @ x, 0 * x])
    ...         x = x + spsolve(sparse.block_array(rows, format="csc"), right)[-len(x) :]
    ...     return x
    >>> methods = cosim.validate("ieee13", method=["wls", my_wls], days=1).summary["methods"]
    >>> round(methods["my_wls"]["v_rmse_pu"] / methods["wls"]["v_rmse_pu"], 2)
    1.0
    """

    def __init__(self, posed: Posed) -> None:
        self._posed, self._problem = posed, posed.problem

    @property
    def readings(self) -> pd.DataFrame:
        """A row for each entry of z, in kV, kW and so on. `is_pseudo` marks the pseudo-readings."""
        return readings_of(self._posed).iloc[: len(self._problem.used)]

    @property
    def z(self) -> Floats:
        """The readings and pseudo-readings, in per unit and radians."""
        return self._problem.values[self._problem.used]

    @property
    def covariance(self) -> Sparse:
        """R, the covariance of the errors of z, as a sparse array.

        Pseudo-readings from ratings or a history are correlated, so their block is full.
        """
        problem, spread = self._problem, self._posed.spread
        count = len(problem.used) if spread is None else len(problem.used) - len(_ports(problem))
        covariance = problem.covariance.tocsr()[:count, :count]
        if spread is None:
            return covariance
        return sparse.block_diag([covariance, spread.covariance(_ports(problem))], format="csr")

    @property
    def constraints(self) -> tuple[Sparse, Floats]:
        """A and b, which hold Kirchhoff's current law and a balanced source at its nominal angle.

        They do not include an island's droop laws.
        """
        return self._problem.linear_rows.tocsr(), self._problem.linear_targets.copy()

    @property
    def start(self) -> Floats:
        """A state to start from: the power flow near the rated load."""
        return np.append(self._problem.start.real, self._problem.start.imag)

    def h(self, x: Floats) -> Floats:
        """The measurement function, which gives the value of each reading in a state.

        Parameters
        ----------
        x : array
            A state, as long as `start`.

        Returns
        -------
        array
            In the order of `z`.

        Examples
        --------
        >>> readings = cosim.measure("ieee13").readings.query("time == time.max()")
        >>> model = cosim.Estimator("ieee13").model(readings)
        >>> model.h(model.start).shape == model.z.shape
        True
        """
        return self._problem.model.values(self._state(x))[self._problem.used]

    def residuals(self, x: Floats) -> Floats:
        """z − h(x), with each difference of angles within ±π.

        Parameters
        ----------
        x : array
            A state, as long as `start`.

        Returns
        -------
        array
            In the order of `z`.

        Examples
        --------
        >>> readings = cosim.measure("ieee13").readings.query("time == time.max()")
        >>> model = cosim.Estimator("ieee13").model(readings)
        >>> np.allclose(model.residuals(model.start), model.z - model.h(model.start))
        True
        """
        problem = self._problem
        return problem.model.residuals(problem.values, self._state(x))[problem.used]

    def jacobian(self, x: Floats) -> Sparse:
        """H, the derivatives of h(x).

        Parameters
        ----------
        x : array
            A state, as long as `start`.

        Returns
        -------
        sparse array
            A row for each entry of `z`, and a column for each of `x`.

        Examples
        --------
        >>> readings = cosim.measure("ieee13").readings.query("time == time.max()")
        >>> model = cosim.Estimator("ieee13").model(readings)
        >>> model.jacobian(model.start).shape == (len(model.z), len(model.start))
        True
        """
        return self._problem.model.jacobian(self._state(x))[self._problem.used]

    def voltages(self, x: Floats) -> pd.DataFrame:
        """The voltages of a state, as a table that your method may return.

        Parameters
        ----------
        x : array
            A state, as long as `start`.

        Returns
        -------
        DataFrame
            `bus`, `phase`, `v_pu` and `angle_deg`, with the nodes in the order of `x`.

        Examples
        --------
        >>> readings = cosim.measure("ieee13").readings.query("time == time.max()")
        >>> model = cosim.Estimator("ieee13").model(readings)
        >>> len(model.voltages(model.start))
        38
        """
        network = self._problem.model.network
        return voltage_table(network, self._state(x)[: len(network.nodes)])

    def __repr__(self) -> str:
        sizes = {"reading": self.z, "state": self.start, "constraint": self._problem.linear_targets}
        return f"<EstimationModel: {', '.join(counted(len(v), noun) for noun, v in sizes.items())}>"

    def _state(self, x: Floats) -> Complexes:
        size = 2 * len(self._problem.start)
        is_state = np.shape(x) == (size,) and np.isrealobj(x)
        require(is_state, f"`x` must be a vector of {size} real numbers, like `model.start`.")
        return as_state(np.asarray(x, dtype=float))


def objective_of(posed: Posed, state: Complexes) -> float:
    """rᵀ R⁻¹ r, with the covariance that `EstimationModel` gives."""
    problem, residuals = posed.problem, posed.problem.residuals(state)
    if posed.spread is None:
        return problem.objective(residuals)
    rows = np.flatnonzero(problem.is_pseudo[problem.used])
    of_loads, residuals[rows] = posed.spread.objective(_ports(problem), residuals[rows]), 0
    return problem.objective(residuals) + of_loads


def _ports(problem: Problem) -> Ints:
    """The pseudo-readings in use, numbered among all of them."""
    return np.flatnonzero(~np.isnan(problem.values[problem.is_pseudo]))


def readings_of(posed: Posed) -> pd.DataFrame:
    """The readings and pseudo-readings that are in use, and then the settings."""
    problem, _, snapshots, row = posed
    used, model, part = problem.used, problem.model, slice(row, row + 1)
    table = Snapshots.of(
        snapshots.readings.times[part],
        [model.channels[index] for index in used],
        (problem.values * model.units)[None, used],
        (problem.sigmas * model.units)[None, used],
        snapshots.devices,
        snapshots.settings[part],
    ).table()
    return table.assign(is_pseudo=np.isin(table.index, np.flatnonzero(problem.is_pseudo[used])))
