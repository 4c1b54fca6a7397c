"""Read the loads, generators and PV systems, with their ratings and their own shapes."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from cosim.arrays import Floats
from cosim.network.equipment import Element, Shape
from cosim.network.model import Injector, Network
from cosim.opendss.engine import Engine

COLLECTIONS = {"load": "Loads", "generator": "Generators", "pvsystem": "PVsystems"}


def read_elements(
    engine: Engine, network: Network, activate: Callable[[str], None]
) -> tuple[Element, ...]:
    shape = cache(partial(_read_shape, engine))
    elements = []
    for injector in network.injectors:
        if injector.kind not in COLLECTIONS:
            continue
        activate(injector.name)
        value = engine.Properties.Value
        if injector.kind == "pvsystem":
            kw, kvar, is_fixed = float(value("pmpp")) * float(value("irradiance")), 0.0, False
        else:
            kw, kvar = float(value("kw")), float(value("kvar"))
            is_fixed = value("status").lower() == "fixed"
        names, multiplier = (value("yearly"), value("daily")), _series_multiplier(engine, injector)
        yearly, daily = (None if is_fixed else shape(name.lower()) for name in names)
        # The engine fills an empty `yearly` with the daily shape.
        yearly = None if yearly is daily and daily and len(daily.active) <= 24 else yearly
        elements.append(
            Element(injector.name, injector.bus, kw, kvar, is_fixed, yearly, daily, multiplier)
        )
    return tuple(elements)


def _series_multiplier(engine: Engine, injector: Injector) -> float:
    if injector.kind == "pvsystem":
        return 1.0
    if injector.kind == "generator":
        return float(engine.Solution.GenMult())
    return (
        1.0
        if engine.Properties.Value("status").lower() == "exempt"
        else float(engine.Solution.LoadMult())
    )


def _read_shape(engine: Engine, name: str) -> Shape | None:
    if name in ("", "none"):
        return None
    shapes = engine.LoadShape
    shapes.Name(name)
    if not shapes.Npts():
        return None
    active, reactive = np.array(shapes.PMult()), np.array(shapes.QMult())
    interval = shapes.HrInterval()
    hours = None if interval else np.array(shapes.TimeArray())
    has_reactive = len(reactive) == len(active) and (len(active) > 1 or reactive.any())
    return Shape(
        name,
        _hourly(active, interval, hours),
        _hourly(reactive, interval, hours) if has_reactive else None,
        bool(shapes.UseActual()),
    )


def _hourly(points: Floats, interval: float, hours: Floats | None) -> Floats:
    if hours is not None:
        return np.interp(np.arange(1, max(round(hours[-1]), 1) + 1), hours, points)
    if interval == 1:
        return points
    if len(points) * interval <= 1:
        return np.array([points.mean()])
    ends = np.arange(len(points) + 1) * interval
    energy = np.concatenate([[0], np.cumsum(points) * interval])
    return np.diff(np.interp(np.arange(int(ends[-1] + 1e-6) + 1), ends, energy))
