"""The buses at which a plant is tried."""

from collections.abc import Sequence

from cosim.errors import InputError, nearest, require, some
from cosim.network.plant import site_at
from cosim.network.service import service_voltages
from cosim.options.declaration import as_list
from cosim.options.hosting import HostingOptions
from cosim.simulation.units import Case
from cosim.tables.inputs import Inputs


def find_buses(
    inputs: Inputs, cases: Sequence[Case], options: HostingOptions
) -> dict[str, list[str]]:
    """By case. A bus that one case adds is tried in that case alone."""
    known, three_phase = {}, set[str]()
    for case in cases:
        network = case.circuit.network
        known[case.name] = (service := service_voltages(network)).buses
        three_phase |= {b for b in service.buses if len(site_at(network, service, b).phases) >= 3}
    everywhere = dict.fromkeys(bus for buses in known.values() for bus in buses)
    named = _named(options, everywhere, cases)
    wanted = [bus for bus in named or everywhere if bus in three_phase or not options.three_phase]
    require(
        bool(wanted),
        f"--three-phase leaves no bus, because none of these has three phases: "
        f"{some(named or everywhere)}.",
    )
    if left_out := [bus for bus in named if bus not in wanted]:
        inputs.note(f"--three-phase leaves out the buses with fewer phases: {some(left_out)}.")
    found = {}
    for name, buses in known.items():
        found[name] = list(filter(set(buses).__contains__, wanted))
        if named and (absent := sorted({*wanted} - {*buses})):
            inputs.note(f"The case {name} has no bus {some(absent)}.")
    return found


def _named(options: HostingOptions, known: dict[str, None], cases: Sequence[Case]) -> list[str]:
    given = [name.strip().lower() for each in as_list(options.bus) for name in str(each).split(",")]
    require(options.bus is None or any(given), "--bus names no bus. Leave it out to try every bus.")
    dead = {node.rpartition(".")[0] for case in cases for node in case.circuit.dead_nodes}
    for name in (name for name in given if name and name not in known):
        if (bus := name.partition(".")[0]) in known:
            raise InputError(
                f"--bus '{name}' names a phase. The plant uses all phases, so give '{bus}'."
            )
        require(name not in dead, f"--bus '{name}' has no path to a source.")
        raise InputError(f"--bus '{name}' is not a bus of the feeder.{nearest(name, known)}")
    return list(dict.fromkeys(filter(None, given)))
