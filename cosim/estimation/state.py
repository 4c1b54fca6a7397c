"""The public `State`."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError, counted, nearest
from cosim.estimation.answer import Answer, Setting, error_for, settings_table
from cosim.estimation.uncertainty import polar_rows
from cosim.metering.places import Channel
from cosim.metering.tables import channel_labels
from cosim.network.model import Network
from cosim.options.declaration import as_list
from cosim.simulation.readout import Flows


class State:
    """What an `Estimator` finds.

    For one snapshot the voltages are Series by node name, as a `Step` has them. For many they are
    DataFrames with a row for each snapshot, which is NaN if that one could not be estimated.

    Examples
    --------
    >>> readings = cosim.measure("ieee13").readings
    >>> state = cosim.Estimator("ieee13", pseudo_from="history")(readings)
    >>> state.v_pu.shape, bool(state.v_std_pu["675.1"].max() < 0.002)
    ((24, 38), True)
    """

    def __init__(
        self,
        network: Network,
        times: pd.Index,
        answers: Iterable[tuple[int, Answer]],
        is_one: bool,
        deviations: bool,
    ) -> None:
        self._network = network
        self._nodes, self._times = pd.Index(network.node_names, name="node"), times
        self._voltages = np.full((len(times), len(self._nodes)), complex(np.nan, np.nan))
        self._stds = np.full((2, *self._voltages.shape), np.nan)
        self._statuses: list[dict[str, object]] = [{}] * len(times)
        self._rejected: list[tuple[int, Channel]] = []
        self._settings: list[Sequence[Setting]] = []
        for row, answer in answers:
            spread = answer.uncertainty() if deviations else None
            self._statuses[row] = answer.status(spread)
            self._settings.append(answer.findings.settings)
            if answer.estimate and answer.problem:
                self._voltages[row], channels = (
                    answer.estimate.voltages,
                    answer.problem.model.channels,
                )
                rejected = np.flatnonzero(answer.rejected)
                self._rejected += [(row, channels[index]) for index in rejected]
            if spread:
                self._stds[:, row] = spread.v_std_pu, np.degrees(spread.angle_std_rad)
        self._only = answer if is_one else None
        if not any(status["converged"] for status in self._statuses):
            raise error_for(self.snapshots.iloc[0])

    @property
    def v_pu(self) -> pd.Series | pd.DataFrame:
        """Each node's voltage to ground in per unit."""
        return self._labelled(np.abs(self._voltages), "v_pu")

    @property
    def angle_deg(self) -> pd.Series | pd.DataFrame:
        """Each node's voltage angle in degrees."""
        return self._labelled(np.angle(self._voltages, deg=True), "angle_deg")

    @property
    def v_std_pu(self) -> pd.Series | pd.DataFrame:
        """The standard deviation of each magnitude. It is NaN without `deviations`."""
        return self._labelled(self._stds[0], "v_std_pu")

    @property
    def angle_std_deg(self) -> pd.Series | pd.DataFrame:
        """The standard deviation of each angle. It is NaN without `deviations`."""
        return self._labelled(self._stds[1], "angle_std_deg")

    @property
    def snapshots(self) -> pd.DataFrame:
        """A row for each snapshot: `converged`, `p_value`, `problem` and more, as in `estimate`."""
        return pd.DataFrame(self._statuses, self._times.rename("time"))

    @property
    def rejected(self) -> pd.DataFrame:
        """What the method threw out: `time`, `kind`, `location`, `terminal` and `phase`."""
        rejected = sorted(self._rejected, key=lambda each: each[0])
        times = self._times[[row for row, _ in rejected]]
        return pd.DataFrame({"time": times} | channel_labels([channel for _, channel in rejected]))

    @property
    def settings(self) -> pd.DataFrame:
        """Each tap, bank and switch as estimated, as in the table `settings` of `estimate`."""
        return settings_table(self._times, self._settings).drop(columns="expected")

    @property
    def flows(self) -> pd.DataFrame:
        """The flows of a single snapshot, as `Step.flows` has them."""
        estimate = self._one("`flows`").estimate
        assert estimate is not None
        model = estimate.problem.model
        return Flows(model.network)(estimate.voltages, model.row_currents(estimate.state))

    def covariance(self, nodes: Sequence[str] | None = None) -> pd.DataFrame:
        """The covariance of the errors of the voltage magnitudes, for a single snapshot.

        Parameters
        ----------
        nodes : list of str, optional
            The names of some nodes; else all. The matrix is dense, and costs a solve for each.

        Returns
        -------
        DataFrame
            Nodes by nodes, in per unit squared.

        Examples
        --------
        >>> readings = cosim.measure("ieee13").readings.query("time == time.max()")
        >>> state = cosim.Estimator("ieee13")(readings)
        >>> matrix = state.covariance(["675.1", "611.3"])
        >>> np.allclose(np.diag(matrix), state.v_std_pu[matrix.index] ** 2)
        True
        """
        answer = self._one("`covariance`")
        estimate = answer.estimate
        if not estimate or answer.stated or not estimate.models("v"):
            raise InputError("This method gives no covariance of the magnitudes.")
        names = self._nodes if nodes is None else pd.Index([str(n).lower() for n in as_list(nodes)])
        for name in names.difference(self._nodes):
            raise InputError(f"There is no node '{name}'.{nearest(name, self._nodes)}")
        rows = polar_rows(estimate.voltages, len(estimate.state)).tocsr()[
            self._nodes.get_indexer(names)
        ]
        covariance = estimate.linearized().factorization.covariance(rows)
        added = pd.Series(answer.findings.v_variance, self._nodes)[names]
        return pd.DataFrame(covariance + np.diag(added), names, names)

    def __repr__(self) -> str:
        failed = sum(not status["converged"] for status in self._statuses)
        v_pu, stds = np.abs(self._voltages), self._stds[0][~np.isnan(self._stds[0])]
        parts = [f"{np.nanmin(v_pu):.4f} to {np.nanmax(v_pu):.4f} pu"]
        parts += [f"deviations up to {stds.max():.2g}"] if len(stds) else []
        parts += [f"{counted(len(self._rejected), 'reading')} rejected"] * bool(self._rejected)
        parts += [f"{failed:,} not estimated"] * bool(failed)
        return f"<State of {counted(len(self._times), 'snapshot')}: {', '.join(parts)}>"

    def _labelled(self, values: Floats, name: str) -> pd.Series | pd.DataFrame:
        if self._only:
            return pd.Series(values[0], self._nodes, name=name, copy=True)
        return pd.DataFrame(values, self._times.rename("time"), self._nodes, copy=True)

    def _one(self, what: str) -> Answer:
        if self._only is None:
            raise InputError(f"{what} is for a single snapshot. Give the estimator one at a time.")
        return self._only
