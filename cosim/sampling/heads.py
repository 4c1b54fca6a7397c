"""The meters at a feeder's heads, and the loads that share what each measures."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import isnan

import numpy as np

from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import Circuit
from cosim.errors import InputError, some
from cosim.network.equipment import Element
from cosim.sampling.assignment_table import KW, Row
from cosim.sampling.downstream import Downstream, downstream_of, phases_of_loads
from cosim.sampling.history import History, time_stamps
from cosim.tables.table import Table

_LEAST_KVAR_PER_KW = 0.05


@dataclass(frozen=True, eq=False)
class Meter:
    head: Downstream
    phase: int
    """0 for the total."""
    unit: str
    rows: tuple[Row, ...]
    readings: Complexes
    """One an hour. The imaginary part is kvar, whatever the unit."""
    has_kvar: bool

    @property
    def series(self) -> tuple[str, ...]:
        return tuple(row.series for row in self.rows)

    def read(self, history: History, power: Complexes) -> Complexes:
        """Its readings at other values of the history's series."""
        return _readings(self.rows, history, power)

    @property
    def label(self) -> str:
        return self.head.element + f" phase {self.phase}" * bool(self.phase)


@dataclass(frozen=True, eq=False)
class Group:
    """Loads behind one head and on the same phases there. They rise and fall together."""

    name: str
    loads: tuple[Element, ...]
    meters: dict[int, float]
    """The weight that each meter, by its number, has in their level."""
    has_kvar: bool
    phases: tuple[int, ...] = ()
    """At the head, if that is metered by phase."""

    @property
    def kw(self) -> float:
        return sum(load.kw for load in self.loads) or float(len(self.loads))

    @property
    def kvar(self) -> float:
        return sum(kw * load.kvar_per_kw for load, kw in zip(self.loads, self._kws, strict=True))

    @property
    def _kws(self) -> list[float]:
        return [load.kw or 1.0 for load in self.loads]

    def scales(self) -> list[tuple[float, float]]:
        """Each load's `scale` and `q_scale` on the group's series."""
        shares = np.array(self._kws) / self.kw
        q_shares = shares * [load.kvar_per_kw for load in self.loads]
        if self.has_kvar:
            # Rated kvar that is next to nothing, or that cancels, is no basis for sharing.
            is_basis = abs(q_shares.sum()) > max(_LEAST_KVAR_PER_KW, np.abs(q_shares).sum() / 2)
            q_shares = q_shares / q_shares.sum() if is_basis else shares
        return list(zip(shares.tolist(), q_shares.tolist(), strict=True))


def measured_case(table: Table, rows: Sequence[Row], circuits: Mapping[str, Circuit]) -> str:
    """The case in which the heads were measured: the one named, or the first that has them all."""
    named = list(dict.fromkeys(row.case for row in rows if row.case))
    if len(named) > 1:
        raise InputError(
            f"{table.name}: the heads name the cases {some(named)}, but demand is allocated once, "
            f"for all cases. Name only the one in which they were measured."
        )
    elements = dict.fromkeys(row.element for row in rows)
    for case, circuit in circuits.items():
        network = circuit.network
        present = {*network.branches.index, *(source.name for source in network.sources)}
        if named in ([], [case.lower()]) and present.issuperset(elements):
            return case
    which = f"the case {named[0]} does not have" if named else "no single case has"
    raise InputError(f"{table.name}: {which} all of {some(elements)}.")


def read_meters(
    table: Table, rows: Iterable[Row], circuit: Circuit, history: History
) -> list[Meter]:
    heads: dict[str, Downstream] = {}
    grouped: dict[tuple[str, int], list[Row]] = defaultdict(list)
    for row in rows:
        name, phase = row.element, int(row.phase or 0)
        try:
            head = heads[name] = heads.get(name) or downstream_of(circuit.network, name)
        except InputError as error:
            raise table.error(row.number, str(error)) from None
        others = grouped[name, phase]
        for is_wrong, reason in (
            (phase and phase not in head.phases, f"{name} has no phase {phase}."),
            (
                any(element == name and bool(other) != bool(phase) for element, other in grouped),
                f"{name} has both a total and a series by phase. Keep one or the other.",
            ),
            (
                any(other.series == row.series for other in others),
                f"{name} is assigned '{row.series}' a second time.",
            ),
            (
                others and {row.unit or KW, others[0].unit or KW} != {KW},
                f"{name} has a second series, but only kW can be added. Give each its phase.",
            ),
            (
                others and isnan(row.q_scale) != isnan(others[0].q_scale),
                f"the series of {name} are added, so all or none of them must have kvar.",
            ),
        ):
            if is_wrong:
                raise table.error(row.number, reason)
        others.append(row)
    return [_meter(table, heads[name], found, history) for (name, _), found in grouped.items()]


def group_loads(
    table: Table, circuit: Circuit, meters: Sequence[Meter], taken: Collection[str]
) -> list[Group]:
    """A load that is not `taken` goes to the nearest head above it."""
    heads = sorted(dict.fromkeys(m.head for m in meters), key=lambda h: (len(h.buses), h.is_source))
    free = [each for each in circuit.elements if each.kind == "load" and each.name not in taken]
    groups = []
    for head in heads:
        loads = _sharing([load for load in free if load.bus in head.buses])
        free = [load for load in free if load.bus not in head.buses]
        if not loads:
            raise InputError(
                f"{table.name}: no load is left to take the series of {head.element}. Either it "
                f"supplies no load, or each of its loads already has a series, a row in this table "
                f"or a nearer head."
            )
        own = {meter.phase: number for number, meter in enumerate(meters) if meter.head is head}
        has_kvar = any(meters[number].has_kvar for number in own.values())
        by_phases: dict[tuple[int, ...], list[Element]] = {(): loads}
        if len(own) > 1:
            names = [load.name for load in loads]
            phases = phases_of_loads(circuit.network, circuit.voltages, head, names)
            by_phases = defaultdict(list)
            for load in loads:
                by_phases[phases[load.name]].append(load)
        for on, members in sorted(by_phases.items()):
            name = ".".join(["behind", head.element, *map(str, on)])
            groups.append(Group(name, tuple(members), _weights(on, own), has_kvar, on))
    return groups


def has_own_course(element: Element) -> bool:
    return element.is_fixed or bool(element.shape and element.shape.varies)


def _sharing(loads: Sequence[Element]) -> list[Element]:
    """The loads that share a head's series. Fixed or shaped ones do so only if no other is left."""
    rated = [load for load in loads if load.kw > 0] or [load for load in loads if not load.kw]
    return (
        [load for load in rated if not has_own_course(load)]
        or [load for load in rated if not load.is_fixed]
        or rated
    )


def _weights(phases: Sequence[int], meters: Mapping[int, int]) -> dict[int, float]:
    """A phase with no meter follows the mean of the others."""
    weights = dict.fromkeys(meters.values(), 0.0)
    for phase in phases or (0,):
        followed = [meters[phase]] if phase in meters else list(meters.values())
        for number in followed:
            weights[number] += 1 / len(followed) / max(len(phases), 1)
    return weights


def _readings(rows: Iterable[Row], history: History, power: Complexes) -> Complexes:
    readings = np.zeros(power[..., 0].size, dtype=complex)
    for row in rows:
        column = history.index[row.series]
        values = power[..., column].ravel()
        reactive = values.imag if history.is_paired[column] else values.real
        readings += row.scale * values.real + 1j * np.nan_to_num(row.q_scale) * reactive
    return readings


def _meter(table: Table, head: Downstream, rows: Sequence[Row], history: History) -> Meter:
    first, readings = rows[0], _readings(rows, history, history.power)
    unit = first.unit or KW
    if unit != KW and readings.real.min() < 0:
        when = time_stamps(history.days)[int(np.argmax(readings.real < 0))]
        reason = f"'{first.series}' is negative at {when:%Y-%m-%d %H:%M}, but {unit} have no sign."
        raise table.error(first.number, f"{reason} Give the head's kW, or the series' magnitude.")
    return Meter(head, int(first.phase or 0), unit, tuple(rows), readings, not isnan(first.q_scale))
