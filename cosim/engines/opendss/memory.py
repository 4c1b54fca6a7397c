"""State that the engine keeps from hour to hour, and that only a fresh compile restores."""

from collections.abc import Collection

from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.engine import Engine
from cosim.engines.opendss.properties import enabled

_KINDS_WITH_MEMORY = (
    *("storage", "storagecontroller", "invcontrol", "expcontrol", "gendispatcher"),
    *("espvlcontrol", "indmach012"),
)
_HOLDS_VOLTAGE = "3"


def has_memory(circuit: Circuit, driven: Collection[str]) -> bool:
    engine = circuit.engine
    return (
        any(enabled(engine, *_KINDS_WITH_MEMORY))
        or any(c.flag("reversible") or c.flag("cogen") for c in enabled(engine, "regcontrol"))
        or any(
            each.text("model") == _HOLDS_VOLTAGE or each.flag("usefuel") or each.number("dispvalue")
            for each in enabled(engine, "generator")
        )
        or any(
            panel.name not in driven and panel.number("%cutin") != panel.number("%cutout")
            for panel in enabled(engine, "pvsystem")
        )
    )


def uses_fuel(engine: Engine) -> bool:
    return any(generator.flag("usefuel") for generator in enabled(engine, "generator"))


def follows_dispatch_signal(engine: Engine) -> bool:
    """Whether anything goes by the default shape or the price, which only `Solve` moves on."""
    return any(each.number("dispvalue") for each in enabled(engine, "generator")) or any(
        each.text("dispmode") in ("loadlevel", "price") for each in enabled(engine, "storage")
    )
