"""State that the engine keeps from hour to hour, and that only a fresh compile restores."""

from collections.abc import Collection, Iterator

from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.engine import Engine
from cosim.engines.opendss.properties import enabled
from cosim.engines.opendss.solving import CONTROLS_OFF

_KINDS_WITH_MEMORY = (
    *("storage", "storagecontroller", "invcontrol", "expcontrol", "gendispatcher"),
    *("espvlcontrol", "indmach012"),
)
_HOLDS_VOLTAGE = "3"


def has_memory(circuit: Circuit, driven: Collection[str]) -> bool:
    return any(remembering(circuit.engine, driven))


def carried_over(circuit: Circuit, driven: Collection[str]) -> list[str]:
    """The elements through which a step depends on those before it."""
    engine, found = circuit.engine, []
    if engine.Solution.ControlMode() != CONTROLS_OFF:
        found += [c.name for c in enabled(engine, "regcontrol") if c.number("maxtapchange")]
        found += [c.name for c in enabled(engine, "capcontrol", "upfccontrol", "upfc")]
    return list(dict.fromkeys([*found, *remembering(engine, driven)]))


def remembering(engine: Engine, driven: Collection[str]) -> Iterator[str]:
    """The elements that keep more of the past than a tap position or a count of steps."""
    yield from (each.name for each in enabled(engine, *_KINDS_WITH_MEMORY))
    for control in enabled(engine, "regcontrol"):
        if control.flag("reversible") or control.flag("cogen"):
            yield control.name
    for each in enabled(engine, "generator"):
        if each.text("model") == _HOLDS_VOLTAGE or each.flag("usefuel") or each.number("dispvalue"):
            yield each.name
    for panel in enabled(engine, "pvsystem"):
        if panel.name not in driven and panel.number("%cutin") != panel.number("%cutout"):
            yield panel.name


def uses_fuel(engine: Engine) -> bool:
    return any(generator.flag("usefuel") for generator in enabled(engine, "generator"))


def follows_dispatch_signal(engine: Engine) -> bool:
    """Whether anything goes by the default shape or the price, which only `Solve` moves on."""
    return any(each.number("dispvalue") for each in enabled(engine, "generator")) or any(
        each.text("dispmode") in ("loadlevel", "price") for each in enabled(engine, "storage")
    )
