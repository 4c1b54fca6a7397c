"""Hourly records of every voltage, current, power and device, written a week at a time."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cosim.arrays import Array, Floats
from cosim.engines.opendss.circuit import Circuit
from cosim.network.equipment import Operation
from cosim.network.model import BASE_KVA, GROUND, across

RECORDS = ("voltages", "currents", "powers", "devices")


class Recorder(ExitStack):
    """Writes one work unit's part of each record."""

    def __init__(self, prefix: Path, case: str, circuit: Circuit) -> None:
        super().__init__()
        self._prefix, self._case, self._circuit = prefix, case, circuit
        self._writers: dict[str, pq.ParquetWriter] = {}

    def write(self, sample: int, times: pd.DatetimeIndex, operation: Operation) -> None:
        """Hours that failed are there, with empty values."""
        circuit, network, solved = self._circuit, self._circuit.network, operation.solved
        nodes, branches, voltages = network.nodes, network.branches, operation.voltages
        rows = np.flatnonzero(branches.row_node != GROUND)
        currents = np.full((len(times), len(rows)), np.nan, dtype=complex)
        all_rows = circuit.switched.currents(voltages[solved], operation.settings[solved])
        currents[solved] = all_rows[:, rows]
        flows = voltages[:, branches.row_node[rows]] * currents.conj() * BASE_KVA
        assert operation.port_currents is not None
        at_ports = (
            across(network.ports, len(nodes)) @ voltages.T
        ).T * operation.port_currents.conj()
        first_ports = np.searchsorted(network.port_injector, range(len(network.injectors)))
        injected = np.add.reduceat(at_ports, first_ports, axis=1) * BASE_KVA * network.power_scale
        positions = [
            d.position(s) for d, s in zip(circuit.devices, operation.settings.T, strict=True)
        ]
        parts: dict[str, tuple[dict[str, Sequence[object] | Array], dict[str, Floats]]] = {
            "voltages": (
                {"bus": nodes.bus_names, "phase": nodes.phase},
                {"v_pu": np.abs(voltages), "angle_deg": np.angle(voltages, deg=True)},
            ),
            "currents": (
                {
                    "element": [branches.items[index].name for index in branches.row_branch[rows]],
                    "terminal": branches.row_terminal[rows],
                    "phase": nodes.phase[branches.row_node[rows]],
                },
                {
                    "i_a": np.abs(currents) * BASE_KVA / branches.row_base_kv[rows],
                    "angle_deg": np.angle(currents, deg=True),
                    "p_kw": flows.real,
                    "q_kvar": flows.imag,
                },
            ),
            "powers": (
                {"element": [injector.name for injector in network.injectors]},
                {"p_kw": injected.real, "q_kvar": injected.imag},
            ),
            "devices": (
                {
                    "element": [device.branch for device in circuit.devices],
                    "winding": np.array([device.winding for device in circuit.devices], dtype=int),
                },
                {"setting": operation.settings, "position": np.transpose(positions)},
            ),
        }
        for name, (labels, values) in parts.items():
            table = _long_table(
                {"case": [self._case], "sample": np.array([sample])}, times, labels, values
            )
            if name not in self._writers:
                # A worker can outlive a killed run, and must not write into its successor's file.
                path = part_path(self._prefix, name)
                draft = path.with_suffix(f".{os.getpid()}")
                self.callback(draft.replace, path)
                writer = pq.ParquetWriter(draft, table.schema)
                self._writers[name] = self.enter_context(writer)
            self._writers[name].write_table(table)


def part_path(prefix: Path, record: str) -> Path:
    return prefix.with_name(f"{prefix.name}-{record}.parquet")


def pack_parts(prefix: Path) -> dict[str, Array]:
    return {record: np.fromfile(part_path(prefix, record), np.uint8) for record in RECORDS}


def unpack_parts(arrays: dict[str, Array], prefix: Path) -> None:
    """Take the parts out of the arrays, if they are there, and put them on this disk."""
    for record in arrays.keys() & RECORDS:
        part_path(prefix, record).write_bytes(arrays.pop(record).data)


def join_parts(prefixes: Iterable[Path], folder: Path) -> dict[str, Path]:
    """One file for each record, holding the units' parts in order."""
    joined = {record: folder / f"{record}.parquet" for record in RECORDS}
    with ExitStack() as stack:
        writers: dict[str, pq.ParquetWriter] = {}
        for prefix in prefixes:
            for record, path in joined.items():
                with pq.ParquetFile(part_path(prefix, record)) as part:
                    if record not in writers:
                        writer = pq.ParquetWriter(path, part.schema_arrow)
                        writers[record] = stack.enter_context(writer)
                    for group in range(part.num_row_groups):
                        writers[record].write_table(part.read_row_group(group))
    return joined


def _long_table(
    constants: Mapping[str, Sequence[object] | Array],
    times: pd.DatetimeIndex,
    labels: Mapping[str, Sequence[object] | Array],
    values: Mapping[str, Floats],
) -> pa.Table:
    """One row for each hour and label. `values` are hours by labels."""

    def column(items: Sequence[object] | Array, picks: Array) -> pa.Array:
        is_text = isinstance(items, list)
        return pa.array(items, pa.string() if is_text else None).take(picks)

    count = len(next(iter(labels.values())))
    hour, label = np.divmod(np.arange(len(times) * count), max(count, 1))
    return pa.table(
        {name: column(items, 0 * hour) for name, items in constants.items()}
        | {"time": column(times.as_unit("us").to_numpy(), hour)}
        | {name: column(items, label) for name, items in labels.items()}
        | {name: pa.array(np.ravel(array), pa.float64()) for name, array in values.items()}
    )
