"""The work unit of `estimate`: some snapshots in, the rows of its tables out."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cosim.arrays import Array, Ints
from cosim.estimation.answer import settings_table
from cosim.estimation.estimates import Details, Estimates
from cosim.estimation.estimator import Estimator
from cosim.metering.snapshots import Snapshots
from cosim.network.model import BASE_KVA
from cosim.network.tables import voltage_table

_FLOW_COLUMNS = ("p_kw", "q_kvar", "i_a"), ("p_std_kw", "q_std_kvar", "i_std_a")


def estimate_snapshots(estimator: Estimator, snapshots: Snapshots) -> dict[str, pd.DataFrame]:
    readings, found = snapshots.readings, estimator._estimates(snapshots, True, with_details=True)
    details, times, real = found.details, readings.times, len(readings.channels)
    assert details is not None
    labels, places = estimator._builder(readings.channels).labels, readings.rows
    everything = np.arange(details.values.size).reshape(details.values.shape)
    in_file_order = everything[:, :real]
    if (np.diff(places) < 0).any():
        in_file_order = np.take_along_axis(in_file_order, np.argsort(places), axis=1)
    statuses = found.status_table()
    statuses.insert(0, "time", times)
    return _state_tables(times, found, details) | {
        "residuals": _residuals(times, labels, found, details, in_file_order),
        "pseudo_readings": _residuals(times, labels, found, details, everything[:, real:]),
        "settings": settings_table(times, found.settings),
        "snapshots": statuses,
    }


def _state_tables(times: pd.Index, found: Estimates, details: Details) -> dict[str, pd.DataFrame]:
    solved, flow_rows = np.flatnonzero(found.statuses["converged"]), details.flow_rows
    assert found.stds is not None
    state = voltage_table(found.model.network, _rows_of(found.voltages, solved), times[solved])
    v_std, angle_std = (_rows_of(each, solved).ravel() for each in found.stds)
    state["v_std_pu"], state["angle_std_deg"] = v_std, np.degrees(angle_std)
    flows = {"time": times[solved].repeat(len(flow_rows))}
    flows |= {name: np.tile(cells, len(solved)) for name, cells in flow_rows.labels.items()}
    units = BASE_KVA, BASE_KVA, flow_rows.base_a
    for names, kinds in zip(_FLOW_COLUMNS, details.flows, strict=True):
        for name, values, unit in zip(names, kinds, units, strict=True):
            flows[name] = (_rows_of(values, solved) * unit).ravel()
    return {"state": state, "flows": pd.DataFrame(flows, copy=False)}


def _rows_of(array: Array, rows: Ints) -> Array:
    """Without a copy, if they are all of them."""
    return array if len(rows) == len(array) else array[rows]


def _residuals(
    times: pd.Index, labels: Mapping[str, Array], found: Estimates, details: Details, cells: Ints
) -> pd.DataFrame:
    """Of these cells, numbered through the snapshots and their channels, those in use."""
    is_used = ~np.isnan(details.values.take(cells))
    cells = cells[is_used]
    channels = cells % details.values.shape[1]
    values, units = details.values.take(cells), found.model.units[channels]
    columns = {"time": times.repeat(is_used.sum(axis=1))}
    columns |= {name: each[channels] for name, each in labels.items()}
    columns |= {
        "value": values * units,
        "sigma": details.sigmas.take(cells) * units,
        "estimate": (values - details.residuals.take(cells)) * units,
        "normalized": details.normalized.take(cells),
        "rejected": found.is_rejected.take(cells),
    }
    return pd.DataFrame(columns, copy=False)
