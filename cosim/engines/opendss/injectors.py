"""Read how each load, generator and PV system answers its voltage and its series."""

from math import copysign, nan, sqrt

import numpy as np

from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.engine import Engine
from cosim.engines.opendss.feeding import THRESHOLD_SHARE
from cosim.network.behaviour import Curve, Inverter, VoltageLaw, Zip
from cosim.network.equipment import Element
from cosim.network.model import Injector

FLAT: Curve = ((0.0, 1.0), (1.0, 1.0))
_IMPEDANCE, _CURRENT, _POWER = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
_LOAD_MODELS = {1: _POWER, 2: _IMPEDANCE, 3: _POWER, 4: _POWER, 5: _CURRENT, 8: None}
_MOTOR, _EXPONENTIAL = 3, 4


def read_law(circuit: Circuit, injector: Injector) -> VoltageLaw:
    element = circuit.properties(injector.name)
    phases, model = int(element.number("phases")), int(element.number("model"))
    v_min, v_max = element.number("vminpu"), element.number("vmaxpu")
    is_wye = element.text("conn") not in ("delta", "ll")
    rated_kv = element.number("kv") / (sqrt(3) if is_wye and phases in (2, 3) else 1)
    rated_pu = rated_kv / float(circuit.network.nodes.base_kv[injector.ports[0, 0]])
    if injector.kind != "load":
        shares = _IMPEDANCE if model == 2 else _POWER
        zones = (_held(shares, v_min), shares, _held(shares, v_max))
        return VoltageLaw(rated_pu, phases, 0.0, v_min, v_max, zones, zones)

    v_low, fixed = element.number("vlowpu"), _LOAD_MODELS[model]
    numbers = [*fixed, *fixed, 0.0] if fixed else element.numbers("zipv")
    p, q = (
        (_blended(shares, v_low, v_min), shares, _held(shares, v_max))
        for shares in ((numbers[n], numbers[n + 1], numbers[n + 2]) for n in (0, 3))
    )
    law = VoltageLaw(rated_pu, phases, v_low, v_min, v_max, p, q, v_cutoff=numbers[6])
    if model == _MOTOR:
        return law._replace(q=(q[0], _IMPEDANCE, q[2]))
    if model == _EXPONENTIAL:
        exponents = element.number("cvrwatts"), element.number("cvrvars")
        return law._replace(p_exponent=exponents[0], q_exponent=exponents[1])
    return law


def read_inverter(circuit: Circuit, panel: Element, is_driven: bool) -> tuple[Inverter, Curve]:
    """One that a series drives is read as `Feed` leaves it: without thresholds or curves."""
    engine, element = circuit.engine, circuit.properties(panel.name)
    kva, pf = element.number("kva"), element.number("pf")
    inverter = Inverter(
        kva=kva,
        kw_most=panel.panel_limit_kw,
        cut_in_kw=kva * element.number("%cutin") / 100,
        cut_out_kw=kva * element.number("%cutout") / 100,
        temperature_factor=1.0,
        kvar_per_kw=copysign(sqrt(1 / pf**2 - 1), pf) if pf else 0.0,
        kvar=nan,
        kvar_most=element.number("kvarmax"),
        kvar_least=-element.number("kvarmaxabs"),
        has_watt_priority=element.flag("wattpriority"),
        vars_follow_watts=element.flag("varfollowinverter"),
        is_on=engine.CktElement.TotalPowers()[0] < 0,
    )._replace(kvar=_asked_kvar(engine))
    if is_driven:
        least = THRESHOLD_SHARE * kva
        return inverter._replace(
            kw_most=inverter.kw_most if panel.keeps_panel_limit else np.inf,
            cut_in_kw=least * bool(inverter.cut_in_kw),
            cut_out_kw=least * bool(inverter.cut_out_kw),
        ), FLAT
    efficiency, by_temperature = element.text("effcurve"), element.text("p-tcurve")
    if by_temperature:
        temperature = element.number("temperature")
        factor = np.interp(temperature, *read_curve(engine, by_temperature))
        inverter = inverter._replace(temperature_factor=float(factor))
    return inverter, read_curve(engine, efficiency) if efficiency else FLAT


def _asked_kvar(engine: Engine) -> float:
    """The kvar setting of the active PV system, or NaN if it holds a power factor.

    The engine does not say which of the two applies, so this tries two irradiances.
    """
    value = engine.Properties.Value
    kept = {name: value(name) for name in ("irradiance", "%cutin", "%cutout")}
    kvars = []
    for trial in ((1e-3, 0, 0), (2e-3, 0, 0), kept.values()):
        for name, setting in zip(kept, trial, strict=True):
            value(name, str(setting))
        kvars.append(float(value("kvar")))
    return kvars[0] if kvars[0] == kvars[1] else nan


def read_curve(engine: Engine, name: str) -> Curve:
    engine.XYCurves.Name(name)
    x, y = tuple(engine.XYCurves.XArray()), tuple(engine.XYCurves.YArray())
    return (x, y) if len(x) > 1 else (FLAT[0], 2 * y)


def _held(shares: Zip, v: float) -> Zip:
    """The impedance that draws what the shares do at this voltage."""
    return (shares[0] + shares[1] / v + shares[2] / v**2 if v else 1.0, 0.0, 0.0)


def _blended(shares: Zip, v_low: float, v_min: float) -> Zip:
    """The current goes in a straight line from the plain impedance's to that at `v_min`."""
    if v_min <= v_low:
        return shares
    start, end = sum(shares) * v_low, _held(shares, v_min)[0] * v_min
    slope = (end - start) / (v_min - v_low)
    return slope, start - slope * v_low, 0.0
