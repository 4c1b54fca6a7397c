"""The public `Feeder`."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from cosim.arrays import Complexes, Sparse
from cosim.engines.opendss.checks import check_as_written, check_supply
from cosim.engines.opendss.circuit import TRUTH_TOLERANCE, Circuit
from cosim.engines.opendss.devices import unused_lines
from cosim.engines.opendss.script import read_script
from cosim.engines.opendss.shapes import DUTY
from cosim.engines.opendss.stepping import Stepper
from cosim.engines.opendss.syntax import quote
from cosim.engines.opendss.targets import Targets
from cosim.engines.opendss.trial import require_survivable
from cosim.errors import counted, require, with_arguments
from cosim.feeder.locating import BASE, Location, find_case, find_feeder
from cosim.network.equipment import Feeds
from cosim.network.model import BASE_KVA, Network
from cosim.network.service import service_voltages
from cosim.network.tables import voltage_table
from cosim.options.declaration import as_list
from cosim.options.docstrings import documented
from cosim.options.feeder import OneCase
from cosim.options.types import PathLike
from cosim.tables.inputs import Inputs


@documented(OneCase, master="An OpenDSS master file, or the name of a bundled feeder.")
class Feeder:
    """An OpenDSS feeder, compiled and solved at its rated load with its controls acting.

    Its files are read once, and it never changes. Every study accepts a `Feeder` in place of a
    path. Names of buses and elements are in lower case.

    Examples
    --------
    >>> feeder = cosim.Feeder("ieee13")
    >>> feeder
    <Feeder ieee13: 15 buses, 38 nodes, 15 elements, 7 devices>
    >>> print(round(feeder.nodes.loc["675.1", "v_pu"], 3))
    0.976
    """

    _lines_held_open: tuple[str, ...] = ()
    """Those that were closed only so that the sections behind them are in the network."""

    def __init__(self, master: PathLike, *, case: PathLike | None = None) -> None:
        inputs = Inputs()
        self._open(inputs, str(master), find_feeder(inputs, master), case, TRUTH_TOLERANCE)

    @property
    def nodes(self) -> pd.DataFrame:
        """Each energised conductor of each bus, indexed by a name such as "675.1".

        The columns are `bus`, `phase`, `v_pu` and `angle_deg` at the rated load, `base_kv` to
        ground, and `is_neutral`.
        """
        network = self._circuit.network
        table = voltage_table(network, self._circuit.voltages).assign(
            base_kv=network.nodes.base_kv, is_neutral=service_voltages(network).is_neutral
        )
        return table.set_axis(pd.Index(network.nodes.names, name="node"))

    @property
    def elements(self) -> pd.DataFrame:
        """The loads, generators and PV systems by name: `bus`, `rated_kw` and `rated_kvar`."""
        rows = [(each.name, each.bus, each.kw, each.kvar) for each in self._circuit.elements]
        columns = ["element", "bus", "rated_kw", "rated_kvar"]
        return pd.DataFrame(rows, columns=columns).set_index("element")

    @property
    def devices(self) -> pd.DataFrame:
        """The transformers, capacitor banks and switches by name.

        `kind` names the argument of `Step.set` that moves the device. `setting` is its value at
        the rated load, which can go from `low` to `high` in increments of `step`. For a
        transformer, `winding` is the winding that has the tap.
        """
        targets = Targets(self._circuit)
        rows = [
            (name, d.kind, d.winding, targets.base[d], d.low, d.high, d.step)
            for name, d in targets.main.items()
        ]
        columns = ["element", "kind", "winding", "setting", "low", "high", "step"]
        return pd.DataFrame(rows, columns=columns).set_index("element")

    @property
    def admittance(self) -> Sparse:
        """The nodal admittance matrix in siemens, as a sparse array in the order of `nodes`.

        It holds lines, transformers, capacitors and reactors, with the devices at `setting`.
        Loads, generators and sources are not in it.
        """
        network = self._circuit.network
        inverse = 1 / network.nodes.base_kv
        return (network.y * inverse * inverse[:, None] * (BASE_KVA / 1000)).tocsr()

    @property
    def notes(self) -> list[str]:
        """What was assumed, repaired or left out in reading the files."""
        return list(map(with_arguments, self._inputs.notes))

    def __repr__(self) -> str:
        nodes = self._circuit.network.nodes
        sizes = {
            "bus": nodes.buses,
            "node": nodes,
            "element": self.elements,
            "device": self.devices,
        }
        contents = ", ".join(counted(len(each), noun) for noun, each in sizes.items())
        return f"<Feeder {self._title}: {contents}>"

    def __getstate__(self) -> dict[str, Any]:
        # The engine stays behind. Whoever needs it compiles the script again.
        return {name: value for name, value in vars(self).items() if name != "_circuit"}

    def _open(
        self,
        inputs: Inputs,
        given: str,
        location: Location,
        case: PathLike | None,
        tolerance: float,
    ) -> Self:
        require(len(as_list(case)) < 2, "A Feeder has one --case at a time.")
        path = find_case(location, as_list(case)[0]) if as_list(case) else None
        self._inputs, self._given, self._location, self._tolerance = (
            inputs,
            given,
            location,
            tolerance,
        )
        self._case, self._case_name = case, path.stem if path else BASE
        self._script = read_script(location.master, path)
        is_ours = location.bundled and (not path or path.is_relative_to(location.master.parent))
        if not is_ours:
            require_survivable(self._script, tolerance)
        inputs.checksums[f"case {self._case_name}"] = self._script.checksum
        circuit = self._circuit
        inputs.note(*circuit.notes, *check_as_written(circuit), *check_supply(circuit))
        return self

    @cached_property
    def _circuit(self) -> Circuit:
        return Circuit(self._script, self._tolerance)

    @property
    def _title(self) -> str:
        return self._given + f", case {self._case_name}" * (self._case_name != BASE)

    def _identity(self) -> object:
        return self._script.checksum

    def _with_every_section(self, named: Collection[str]) -> Self | None:
        """A copy in which every line that cuts a section off is closed, or None if there is none.

        Disabled lines are closed too, if they are `named`.
        """
        network, lines = self._circuit.network, unused_lines(self._circuit.engine)
        dead = {node.rpartition(".")[0] for node in self._circuit.dead_nodes}
        closed = [
            name
            for name, buses in lines.items()
            if buses & dead
            or buses - network.nodes.at.keys()
            or (name not in network.branches.index and {name, name.partition(".")[2]} & {*named})
        ]
        if not closed:
            return None
        commands = ("edit {0} enabled=yes", "close {0} 1", "close {0} 2")
        lines_closed = [each.format(quote(name)) for name in closed for each in commands]
        whole = copy(self)
        whole._script = self._script.then(lines_closed, "the closing of its open lines")
        require_survivable(whole._script, self._tolerance)
        whole._lines_held_open = tuple(
            n for n in closed if n in whole._circuit.network.branches.index
        )
        return whole

    def _for_steps(self, steps_an_hour: int) -> Self:
        """With the duty shapes that hourly work ignores, if these steps can follow them."""
        if steps_an_hour == 1 or DUTY not in self._circuit.shapes.ignored.values():
            return self
        other = copy(self)
        other._script = replace(self._script, duty_steps_an_hour=steps_an_hour)
        return other

    # An islanded feeder overrides the methods below.

    def _stepper(self, feeds: Feeds, tolerance: float, rows_an_hour: int = 1) -> Stepper:
        return Stepper(self._script, feeds, tolerance, rows_an_hour)

    def _own_plan(self) -> Path | None:
        return self._location.default("meters.csv")

    def _as_estimated(self, network: Network) -> Network:
        return network

    def _rated_state(self) -> Complexes:
        return self._circuit.state

    def _droop_laws(self, places: Any) -> Any:
        return None
