"""Read a solved circuit's controls, and all else that the batch engine must know of it."""

from collections.abc import Iterator
from math import inf, nan, sqrt

import numpy as np

from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.injectors import read_curve, read_inverter, read_law
from cosim.engines.opendss.properties import Properties, enabled
from cosim.engines.opendss.proved import require_proved
from cosim.network import behaviour as b
from cosim.network.behaviour import Behaviour, NotModelledError, Phasor, Sensors
from cosim.network.equipment import Feeds
from cosim.network.model import BASE_KVA, GROUND, Branch, Network

_PICKS = {"avg": b.MEAN, "max": b.HIGHEST, "min": b.LOWEST}
_BANK_KINDS = {
    "current": b.BY_CURRENT,
    "voltage": b.BY_VOLTAGE,
    "kvar": b.BY_KVAR,
    "time": b.BY_TIME,
    "powerfactor": b.BY_POWER_FACTOR,
}


def read_behaviour(circuit: Circuit, feeds: Feeds) -> Behaviour:
    """Raises `NotModelledError`, naming the first thing that has no description here."""
    network, solution = circuit.network, circuit.engine.Solution
    require_proved(circuit)
    others = [each for each in network.injectors if each.kind != "vsource"]
    if not others:
        raise NotModelledError("a feeder with no load")
    for node in np.setdiff1d(network.ports, [*network.branches.row_node, GROUND]):
        raise NotModelledError(f"the node {network.nodes.names[node]}, which has no branch")
    laws = {each.name: read_law(circuit, each) for each in others}
    inverters = {
        each.name: read_inverter(circuit, each, each.name in feeds.elements)
        for each in circuit.elements
        if each.kind == "pvsystem"
    }
    panels = list(inverters)

    def controls(kind: str) -> Iterator[Properties]:
        return enabled(circuit.engine, kind) if solution.ControlMode() >= 0 else iter(())

    regulators = [read_regulator(circuit, each) for each in controls("regcontrol")]
    banks = [read_bank_control(circuit, each) for each in controls("capcontrol")]
    volt_vars = [
        v for each in controls("invcontrol") for v in _volt_vars(circuit, each, laws, panels)
    ]
    moving = sorted({each[0].device for group in (regulators, banks) for each in group})
    primitives = _primitives(circuit, moving)
    limit = int(solution.MaxControlIterations())
    return Behaviour(laws, inverters, volt_vars, regulators, banks, primitives, limit)


def read_regulator(circuit: Circuit, control: Properties) -> tuple[b.Regulator, Sensors]:
    network, number = circuit.network, control.number
    branch = _branch(network, "transformer." + control.text("transformer"), control)
    winding, tapped, remote = int(number("winding")), int(number("tapwinding")), control.text("bus")
    ratio, remote_ratio, ct = number("ptratio"), number("remoteptratio"), number("ctprim")
    device = _device(circuit, branch.name, tapped)
    if circuit.devices[device].low >= circuit.devices[device].high:
        raise NotModelledError(f"{control.name}, whose winding has no tap range")
    regulator = b.Regulator(
        device=device,
        target=number("vreg"),
        band=number("band"),
        v_limit=number("vlimit") or inf,
        taps_per_volt=nan,
        most_taps=int(number("maxtapchange")),
        delay=number("delay"),
        is_inverse_time=control.flag("inversetime"),
        drop_per_amp=0j if remote else complex(number("r"), number("x")),
        drop_size_per_amp=0.0 if remote else number("ldc_z"),
        pick=_pick(control.text("ptphase")),
    )
    transformer = circuit.properties(branch.name)
    kv, is_delta = (
        transformer.numbers("kvs")[winding - 1],
        transformer.words("conns")[winding - 1] == "delta",
    )
    phases, nodes = branch.phase_count, branch.nodes[winding - 1].tolist()
    if is_delta and (phases > 1 or remote):
        raise NotModelledError(f"the delta winding that {control.name} regulates")
    if remote and regulator.pick != 0:
        raise NotModelledError(f"ptphase with a remote bus in {control.name}")
    winding_volts = 1000 * kv / (sqrt(3) if phases > 1 else 1)
    taps_per_volt = ratio / winding_volts / circuit.devices[device].step
    own = tuple(_volts(network, node, nodes[-1], ratio) for node in nodes[:phases])
    far = tuple(
        _volts(network, n, GROUND, remote_ratio) for n in _nodes_of(network, remote, phases)
    )
    sensors = far or own, own, _amps(network, branch, winding, ct)
    return regulator._replace(
        taps_per_volt=taps_per_volt * (1 if winding == tapped else -1)
    ), sensors


def read_bank_control(circuit: Circuit, control: Properties) -> tuple[b.BankControl, Sensors]:
    network, number, kind = circuit.network, control.number, _BANK_KINDS[control.text("type")]
    bank = _branch(network, "capacitor." + control.text("capacitor"), control)
    watched = _branch(network, control.text("element") or bank.name, control)
    terminal, pt, ct = int(number("terminal")), number("ptratio"), number("ctratio")
    overrides = control.flag("voltoverride") and kind != b.BY_VOLTAGE
    device = _device(circuit, bank.name, 0)
    if circuit.devices[device].rests_closed and (overrides or kind == b.BY_TIME):
        raise NotModelledError(f"{control.name}, whose bank is closed with no step in")
    settings = number("onsetting"), number("offsetting")
    if kind == b.BY_POWER_FACTOR:  # a leading one counts from 1 up to 2
        settings = (settings[0] % 2, settings[1] % 2)
    found = b.BankControl(
        device,
        kind,
        *settings,
        v_min=number("vmin") if overrides else 0.0,
        v_max=number("vmax") if overrides else inf,
        delay_on=number("delay"),
        delay_off=number("delayoff"),
        dead_time=number("deadtime"),
        least_kvar=number("pctminkvar") / 100,
        step_kvar=nan,
        v_pick=_pick(control.text("ptphase")),
        i_pick=_pick(control.text("ctphase")),
    )
    capacitor = circuit.properties(bank.name)
    kvar = capacitor.numbers("kvar")
    found = found._replace(least_kvar=found.least_kvar * sum(kvar), step_kvar=sum(kvar) / len(kvar))
    nodes, rows = watched.nodes[terminal - 1].tolist(), network.branches.rows(watched.name)
    phases = nodes[: watched.phase_count]
    is_across = capacitor.text("conn") == "delta" and found.v_pick >= 0
    returns = phases[1:] + phases[:1] if is_across else [GROUND] * len(phases)
    return found, (
        tuple(_volts(network, *pair, pt) for pair in zip(phases, returns, strict=True)),
        # Given one phase, OpenDSS reads the current at the first terminal whichever is named.
        _amps(network, watched, terminal if found.i_pick < 0 else 1, ct),
        tuple(Phasor(nodes=((node, 1),) * (node != GROUND)) for node in nodes),
        tuple(Phasor(rows=((row, BASE_KVA),)) for row in rows[terminal - 1].tolist()),
    )


def _volt_vars(
    circuit: Circuit, control: Properties, laws: dict[str, b.VoltageLaw], panels: list[str]
) -> Iterator[tuple[b.VoltVar, b.Curve, Sensors]]:
    names = [name for name in control.words("derlist") if name in panels]
    settings = (
        control.text("refreactivepower") == "varmax",
        control.number("deltaq_factor"),
        control.number("voltagechangetolerance"),
        control.number("varchangetolerance"),
    )
    curve = read_curve(circuit.engine, control.text("vvc_curve1"))
    if max(map(abs, curve[1])) > 1:
        raise NotModelledError(f"a curve beyond the inverter's limit in {control.name}")
    for panel in circuit.network.ders:
        if panel.name in names:
            if (panel.ports[:, 1] != GROUND).any():
                raise NotModelledError(f"{control.name} on {panel.name}, which is not grounded")
            factor = 1 / laws[panel.name].rated_pu
            voltages = tuple(Phasor(((node, factor),)) for node in panel.ports[:, 0].tolist())
            yield b.VoltVar(panels.index(panel.name), *settings), curve, (voltages,)


def _primitives(circuit: Circuit, moving: list[int]) -> dict[int, list[tuple[float, Complexes]]]:
    devices = {index: circuit.devices[index] for index in moving}
    if len({device.branch for device in devices.values()}) < len(devices):
        raise NotModelledError("a transformer with two regulated windings")
    settings = {
        index: np.linspace(d.low, d.high, 3 if d.kind == "tap" else int(d.high) + 1).tolist()
        for index, d in devices.items()
    }
    found: dict[int, list[tuple[float, Complexes]]] = {index: [] for index in moving}
    for turn in range(max(map(len, settings.values()), default=0)):
        due = {index: values[turn] for index, values in settings.items() if turn < len(values)}
        network = circuit.network_with({devices[index]: value for index, value in due.items()})
        for index, value in due.items():
            primitive = network.primitive(network.branches.index[devices[index].branch])
            found[index].append((value, primitive.copy()))
    return found


def _branch(network: Network, name: str, control: Properties) -> Branch:
    if name not in network.branches.index:
        raise NotModelledError(f"{control.name}, which acts on or watches {name}")
    return network.branches.items[network.branches.index[name]]


def _device(circuit: Circuit, branch: str, winding: int) -> int:
    return [(device.branch, device.winding) for device in circuit.devices].index((branch, winding))


def _pick(phase: str) -> int:
    return _PICKS[phase] if phase in _PICKS else int(phase) - 1


def _nodes_of(network: Network, written: str, count: int) -> list[int]:
    """The nodes of a bus as OpenDSS writes it, such as `n5.2`. None for no bus."""
    bus, *numbers = written.split(".")
    phases = [*map(int, numbers), *range(len(numbers) + 1, count + 1)][:count]
    if bus and not set(phases) <= network.nodes.at.get(bus, {}).keys():
        raise NotModelledError(f"a control that watches {written}, which is not energised")
    return [network.nodes.at[bus][phase] for phase in phases] if bus else []


def _volts(network: Network, node: int, other: int, ratio: float) -> Phasor:
    ends = ((end, sign) for end, sign in ((node, 1), (other, -1)) if end != GROUND)
    return Phasor(tuple((end, s * 1000 * network.nodes.base_kv[end] / ratio) for end, s in ends))


def _amps(network: Network, branch: Branch, terminal: int, ratio: float) -> tuple[Phasor, ...]:
    rows = network.branches.rows(branch.name)[terminal - 1, : branch.phase_count].tolist()
    factor = BASE_KVA / branch.base_kv[terminal - 1] / ratio
    return tuple(Phasor(rows=((row, factor),)) for row in rows)
