"""Read the loads, generators and PV systems, with their ratings."""

from collections.abc import Callable
from math import copysign, sqrt

from cosim.engines.opendss.engine import Engine
from cosim.engines.opendss.properties import Properties, enabled
from cosim.engines.opendss.shapes import YEARLY, OwnShapes
from cosim.network.equipment import Element
from cosim.network.model import Injector, Network

_MODELS_WITH_OWN_KVAR = {"load": ("6", "7"), "generator": ("3", "4", "5")}


def read_elements(
    engine: Engine, network: Network, shapes: OwnShapes, activate: Callable[[str], None]
) -> tuple[Element, ...]:
    controlled = {
        name if "." in name else f"pvsystem.{name}"
        for control in enabled(engine, "invcontrol")
        for name in control.words("derlist")
    }
    lists = [dispatcher.words("genlist") for dispatcher in enabled(engine, "gendispatcher")]
    elements = []
    for injector in network.injectors:
        activate(injector.name)
        if injector.kind == "pvsystem":
            elements.append(_panel(Properties(engine), injector, shapes, controlled))
        elif injector.kind in _MODELS_WITH_OWN_KVAR:
            name = injector.name.removeprefix("generator.")
            is_dispatched = injector.kind == "generator" and any(
                name in each or not each for each in lists
            )
            elements.append(_load_or_generator(engine, injector, shapes, is_dispatched))
    return tuple(elements)


def _load_or_generator(
    engine: Engine, injector: Injector, shapes: OwnShapes, is_dispatched: bool
) -> Element:
    element, shape = Properties(engine), shapes.followed.get(injector.name)
    kw, kvar, status = element.number("kw"), element.number("kvar"), element.text("status")
    kvar_per_kw = kvar / kw if kw else 0.0
    if not kw and "kvar" not in element.written() and (pf := element.number("pf")):
        kvar_per_kw = copysign(sqrt(max(1 / pf**2 - 1, 0)), pf)
    solution = engine.Solution
    multiplier = solution.LoadMult() if injector.kind == "load" else solution.GenMult()
    # The engine's yearly mode exempts no load.
    is_scaled = status == "variable" or (status == "exempt" and shapes.mode == YEARLY)
    return Element(
        injector.name,
        injector.bus,
        kw,
        kvar,
        kvar_per_kw,
        shape,
        is_fixed=status == "fixed",
        series_multiplier=float(multiplier) if is_scaled else 1.0,
        is_dispatched=is_dispatched,
        sets_own_kvar=element.text("model") in _MODELS_WITH_OWN_KVAR[injector.kind],
        shape_keeps_pf=not (shape and shape.is_actual)
        or (injector.kind == "load" and "kvar" not in element.written()),
    )


def _panel(
    panel: Properties, injector: Injector, shapes: OwnShapes, controlled: set[str]
) -> Element:
    pmpp, limit_pct = panel.number("pmpp"), panel.number("%pmpp")
    # An inverter control may take this limit as the base of its curve.
    is_limited = limit_pct != 100 or injector.name in controlled
    return Element(
        injector.name,
        injector.bus,
        pmpp * panel.number("irradiance"),
        0.0,
        0.0,
        shapes.followed.get(injector.name),
        sets_own_kvar=True,
        panel_limit_kw=pmpp * limit_pct / 100,
        keeps_panel_limit=is_limited,
        has_conversion=any(
            [*map(panel.text, ("effcurve", "p-tcurve")), *map(panel.number, ("%cutin", "%cutout"))]
        ),
    )
