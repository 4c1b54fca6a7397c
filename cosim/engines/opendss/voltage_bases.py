"""Voltage bases for the buses that the files leave without one."""

from cosim import limits
from cosim.engines.opendss.engine import Engine, each
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.syntax import quote
from cosim.errors import notes_on, some

_SAME_LEVEL = 0.12
"""A winding of 433 V belongs to the level of 400 V, but one of 480 V does not."""


def complete_voltage_bases(engine: Engine, script: Script) -> list[str]:
    """Give a base to each bus without one, such as those that a case adds."""
    engine.Text.Command("makebuslist")
    limits.NODES.check(engine.Circuit.NumNodes(), script.name)
    given = _present_bases(engine)
    if all(given.values()):
        return []
    levels = {base * 3**0.5 for base in given.values() if base} | _listed_levels(engine, script)
    rated = {
        kv for kv in _rated_levels(engine) if all(abs(kv / x - 1) > _SAME_LEVEL for x in levels)
    }
    engine.Settings.VoltageBases(sorted(levels | rated))
    engine.Text.Command("calcvoltagebases")
    by_rating = []
    for bus, base in _present_bases(engine).items():
        if given[bus] and abs(base / given[bus] - 1) > 1e-9:
            engine.Text.Command(f"setkvbase bus={quote(bus)} kvln={given[bus]!r}")
        elif not given[bus] and any(abs(base * 3**0.5 / kv - 1) < 1e-6 for kv in rated):
            by_rating.append(bus)
    if not levels:
        listed = some([f"{kv:.4g}" for kv in sorted(rated, reverse=True)])
        return [f"No voltage bases are set, so the rated voltages are used: {listed} kV."]
    finding = "No voltage base in the files fits these buses, so their rated voltage is used"
    return notes_on({finding: by_rating})


def _listed_levels(engine: Engine, script: Script) -> set[float]:
    """Those of `Set VoltageBases`. The engine's default list does not count."""
    options = (each.text for each in script.commands if each.text.startswith("set "))
    is_set = any(" voltagebases=" in text for text in options)
    return {kv for kv in engine.Settings.VoltageBases() if kv > 0} if is_set else set()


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
    return {bus: base or 1.0 for bus, base in _present_bases(engine).items()}


def _present_bases(engine: Engine) -> dict[str, float]:
    """In kV to ground, or 0 for a bus that has none."""
    bases = {}
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        bases[engine.Bus.Name().lower()] = engine.Bus.kVBase()
    return bases
