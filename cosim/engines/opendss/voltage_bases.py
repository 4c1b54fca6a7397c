"""Voltage bases for the buses that the files leave without one."""

from cosim import limits
from cosim.engines.opendss.engine import Engine, each
from cosim.engines.opendss.syntax import quote
from cosim.errors import some


def complete_voltage_bases(engine: Engine, name: str) -> list[str]:
    """Give a base to each bus without one, such as those that a case adds."""
    engine.Text.Command("makebuslist")
    limits.NODES.check(engine.Circuit.NumNodes(), name)
    bases = {}
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        bases[engine.Bus.Name()] = engine.Bus.kVBase()
    if all(bases.values()):
        return []
    notes = []
    if any(bases.values()):
        levels = {base * 3**0.5 for base in bases.values() if base}
        levels |= {kv for kv in _rated_levels(engine) if all(abs(kv / x - 1) > 0.2 for x in levels)}
    else:
        levels = _rated_levels(engine)
        listed = some([f"{kv:.4g}" for kv in sorted(levels, reverse=True)])
        notes.append(f"No voltage bases are set, so the rated voltages are used: {listed} kV.")
    engine.Settings.VoltageBases(sorted(levels))
    engine.Text.Command("calcvoltagebases")
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        base = bases[engine.Bus.Name()]
        if base and abs(engine.Bus.kVBase() / base - 1) > 1e-9:
            engine.Text.Command(f"setkvbase bus={quote(engine.Bus.Name())} kvln={base!r}")
    return notes


def _rated_levels(engine: Engine) -> set[float]:
    """The line-to-line voltage of each source and winding. Three-phase ratings take precedence."""
    three_phase, single_phase = set(), set()
    for _ in each(engine.Vsources):
        is_single = engine.Vsources.Phases() == 1
        three_phase.add(engine.Vsources.BasekV() * (3**0.5 if is_single else 1))
    for _ in each(engine.Transformers):
        for winding, bus in enumerate(engine.CktElement.BusNames(), start=1):
            engine.Transformers.Wdg(winding)
            kv = engine.Transformers.kV()
            if engine.CktElement.NumPhases() > 1:
                three_phase.add(kv)
            else:
                between_phases = sum(node in "123" for node in bus.split(".")[1:]) == 2
                single_phase.add(kv if between_phases else kv * 3**0.5)
    return three_phase | {
        kv for kv in single_phase if all(abs(kv / level - 1) > 0.1 for level in three_phase)
    }


def bus_bases(engine: Engine) -> dict[str, float]:
    """In kV to ground."""
    bases = {}
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        bases[engine.Bus.Name().lower()] = engine.Bus.kVBase() or 1.0
    return bases
