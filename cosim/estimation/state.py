"""The public `State`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError, counted, nearest
from cosim.estimation.answer import Answer, error_for, settings_table
from cosim.estimation.estimates import Estimates
from cosim.estimation.uncertainty import polar_rows
from cosim.metering.tables import channel_labels
from cosim.options.declaration import as_list
from cosim.simulation.readout import Flows


class State:
    """The estimated state of a feeder, which an `Estimator` returns.

    For one snapshot, the voltages are Series indexed by node name, as in a `Step`. For many, they
    are DataFrames with a row for each snapshot. A snapshot that could not be estimated has NaN.

    Examples
    --------
    >>> readings = cosim.measure("ieee13").readings
    >>> state = cosim.Estimator("ieee13", pseudo_from="history")(readings)
    >>> state.v_pu.shape, bool(state.v_std_pu["675.1"].max() < 0.002)
    ((24, 38), True)
    """

    def __init__(self, times: pd.Index, found: Estimates, is_one: bool) -> None:
        self._network, self._times, self._found = found.model.network, times, found
        self._nodes = pd.Index(self._network.node_names, name="node")
        self._voltages = found.voltages
        missing = np.broadcast_to(np.nan, (2, *found.voltages.shape))
        self._stds = missing if found.stds is None else found.stds
        self._only, found.latest = found.latest if is_one else None, None
        if not found.statuses["converged"].any():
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
        return self._labelled(self._stds[0].copy(), "v_std_pu")

    @property
    def angle_std_deg(self) -> pd.Series | pd.DataFrame:
        """The standard deviation of each angle. It is NaN without `deviations`."""
        return self._labelled(np.degrees(self._stds[1]), "angle_std_deg")

    @property
    def snapshots(self) -> pd.DataFrame:
        """A row for each snapshot: `converged`, `p_value`, `problem` and more, as in `estimate`."""
        return self._found.status_table(self._times.rename("time"))

    @property
    def rejected(self) -> pd.DataFrame:
        """The rejected readings, with their `time`, `kind`, `location`, `terminal` and `phase`.

        A pseudo-reading is listed too, if the meters show that its load is far from it.
        """
        rows, columns = np.nonzero(self._found.is_rejected)
        labels = channel_labels([self._found.model.channels[each] for each in columns])
        return pd.DataFrame({"time": self._times[rows]} | labels)

    @property
    def settings(self) -> pd.DataFrame:
        """Each tap, bank and switch as estimated, as in the table `settings` of `estimate`."""
        return settings_table(self._times, self._found.settings).drop(columns="expected")

    @property
    def flows(self) -> pd.DataFrame:
        """The flows of a single snapshot, in the same form as `Step.flows`.

        The method dc gives only `p_kw`, and the other columns are then NaN.
        """
        estimate = self._one("`flows`").estimate
        assert estimate is not None
        model, state = estimate.problem.model, estimate.state
        flows = Flows(model.network)(state[: len(self._nodes)], model.row_currents(state))
        if not estimate.models("q"):
            flows[["q_kvar", "i_a", "angle_deg"]] = np.nan
        return flows

    def covariance(self, nodes: Sequence[str] | None = None) -> pd.DataFrame:
        """The covariance of the errors of the voltage magnitudes, for a single snapshot.

        Parameters
        ----------
        nodes : list of str, optional
            The names of the nodes. The default is all of them, which takes much time and memory
            on a large feeder.

        Returns
        -------
        DataFrame
            It has a row and a column for each node, and is in per unit squared.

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
            raise InputError(
                "This method gives no covariance of the voltage magnitudes. Use --method=wls."
            )
        names = self._nodes if nodes is None else pd.Index([str(n).lower() for n in as_list(nodes)])
        for name in names.difference(self._nodes):
            raise InputError(f"There is no node '{name}'.{nearest(name, self._nodes)}")
        rows = polar_rows(estimate.voltages, len(estimate.state)).tocsr()[
            self._nodes.get_indexer(names)
        ]
        covariance = estimate.linearized.factorization.covariance(rows)
        added = pd.Series(answer.findings.v_variance, self._nodes)[names]
        return pd.DataFrame(covariance + np.diag(added), names, names)

    def __repr__(self) -> str:
        failed = int((~self._found.statuses["converged"]).sum())
        rejected = int(self._found.is_rejected.sum())
        v_pu, stds = np.abs(self._voltages), self._stds[0][~np.isnan(self._stds[0])]
        parts = [f"{np.nanmin(v_pu):.4f} to {np.nanmax(v_pu):.4f} pu"]
        parts += [f"deviations up to {stds.max():.2g}"] if len(stds) else []
        parts += [f"{counted(rejected, 'reading')} rejected"] * bool(rejected)
        parts += [f"{failed:,} not estimated"] * bool(failed)
        return f"<State of {counted(len(self._times), 'snapshot')}: {', '.join(parts)}>"

    def _labelled(self, values: Floats, name: str) -> pd.Series | pd.DataFrame:
        if self._only:
            return pd.Series(values[0], self._nodes, name=name, copy=False)
        return pd.DataFrame(values, self._times.rename("time"), self._nodes, copy=False)

    def _one(self, what: str) -> Answer:
        if self._only is None:
            raise InputError(
                f"{what} is available only for a single snapshot. Call the estimator with one "
                f"snapshot at a time."
            )
        return self._only
