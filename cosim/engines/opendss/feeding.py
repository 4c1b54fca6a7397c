"""Feed the engine through one-point loadshapes that read our memory, with the fewest edits.

No edit changes the snapshot, which is how `Stepper` checks them.
"""

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.properties import Properties
from cosim.errors import InputError
from cosim.network.equipment import NEXT_TO_NOTHING, Element, Feeds

THRESHOLD_SHARE = 1e-7
"""Of its kVA: where the inverter of a driven PV system cuts in and out."""
PANEL_KW, EFFICIENCY = 2, 4
"""The numbers of two of a PV system's state variables."""
_FLAT_CURVE = "cosim_flat"


class Feed:
    """A driven element gets a new shape. One of the feeder's own is given our values in place."""

    def __init__(self, circuit: Circuit, feeds: Feeds) -> None:
        self._circuit, self._feeds = circuit, feeds
        self.points = np.ones((len(feeds.elements) + len(feeds.shapes), 2))
        """What the engine reads: for each feed, its P and its Q."""
        self._bases = np.ones_like(self.points)
        self._elements = {element.name: element for element in circuit.elements}
        self._rows = {name: row for row, name in enumerate(feeds.elements)}

    def attach(self) -> None:
        """Create the shapes in the engine. This is needed after every compile."""
        circuit, engine = self._circuit, self._circuit.engine
        engine.Text.Command(f"new xycurve.{_FLAT_CURVE} npts=2 xarray=[0 100] yarray=[1 1]")
        self._taken: dict[str, tuple[Floats, Floats]] = {}
        for index, name in enumerate(self._feeds.elements):
            self._bases[index] = self._drive(name, f"cosim_feed_{index}", self.points[index])
        paired = {s.name for s in circuit.shapes.followed.values() if s.reactive is not None}
        for index, name in enumerate(self._feeds.shapes, start=len(self._feeds.elements)):
            engine.LoadShape.Name(name)
            self._point_at(self.points[index], has_reactive=name in paired)

    def as_points(self, values: Complexes) -> Floats:
        """Hours by feeds in: kVA for an element, and its own unit for a shape."""
        points: Floats = np.stack([values.real, values.imag], axis=-1) / self._bases
        return points

    def hold(self, name: str, kw: float | None, kvar: float | None, hour: float) -> None:
        """Overrule a load's or generator's power, after this step's points have been given.

        With kW alone it keeps its rated power factor. With neither, it follows its series.
        """
        element = self._elements[name]
        if name in self._rows:
            point, base = self.points[self._rows[name]], self._bases[self._rows[name]]
        else:
            if name not in self._taken:
                point = np.ones(2)
                base = np.array(self._drive(name, f"cosim_held_{len(self._taken)}", point))
                self._taken[name] = point, base
            point, base = self._taken[name]
            point[:] = self._own_point(element, base, hour)
        if kvar is None and kw is not None:
            kvar = kw * element.kvar_per_kw
        for part, power in enumerate((kw, kvar)):
            if power is not None:
                point[part] = power / (base[part] * element.series_multiplier)

    def _own_point(self, element: Element, base: Floats, hour: float) -> tuple[float, float]:
        """What its own shape would have given an element that has been taken off it."""
        if (shape := element.shape) is None:
            return 1.0, 1.0
        if shape.name in self._feeds.shapes:
            p, q = self.points[len(self._feeds.elements) + self._feeds.shapes.index(shape.name)]
        else:
            p, q = shape.at(np.array([hour])).view(float)
        if shape.is_actual:
            p, q = (p, q) / (base * element.series_multiplier)
        return p, q if shape.reactive is not None else p * element.shape_keeps_pf

    def _drive(self, name: str, shape: str, point: Floats) -> tuple[float, float]:
        self._circuit.engine.LoadShape.New(shape)
        self._point_at(point, has_reactive=True)
        properties = self._circuit.properties(name)
        prepare = self._prepare_panel if properties.kind == "pvsystem" else self._prepare
        base = prepare(self._elements[name], properties)
        properties.set(self._circuit.shapes.mode, shape)
        return base

    def _point_at(self, point: Floats, has_reactive: bool) -> None:
        """Of the active loadshape."""
        engine = self._circuit.engine
        ffi = engine.dss_ffi
        active, reactive = (ffi.cast("void *", point[part:].ctypes.data) for part in (0, 1))
        reactive = reactive if has_reactive else ffi.NULL
        engine.dss_lib.LoadShapes_Set_Points(1, ffi.NULL, active, reactive, True, False, 1)

    def _prepare(self, element: Element, properties: Properties) -> tuple[float, float]:
        """Returns what a multiplier of 1 then stands for, in kW and in kvar."""
        engine, is_load = self._circuit.engine, element.kind == "load"
        base = kw, kvar = element.kw or NEXT_TO_NOTHING, element.kvar or NEXT_TO_NOTHING
        if element.is_fixed:
            # Only a variable element follows a shape. LoadMult or GenMult then applies, so undo it.
            properties.set("status", "variable")
            multiplier = engine.Solution.LoadMult() if is_load else engine.Solution.GenMult()
            if not multiplier:
                raise InputError(
                    f"{element.name} has status=fixed, so no series can drive it while "
                    f"{'Load' if is_load else 'Gen'}Mult is 0."
                )
            kw, kvar = kw / multiplier, kvar / (1 if element.sets_own_kvar else multiplier)
        if (kw, kvar) != (element.kw, element.kvar):
            # Setting kW rescales kvar, and setting a generator's kvar resets its limits.
            limits = {} if is_load else {p: properties.text(p) for p in ("maxkvar", "minkvar")}
            collection = engine.Loads if is_load else engine.Generators
            collection.Name(element.name.partition(".")[2])
            collection.kW(kw)
            collection.kvar(kvar)
            for limit, value in limits.items():
                properties.set(limit, value)
        return base

    def _prepare_panel(self, element: Element, panel: Properties) -> tuple[float, float]:
        """Its series is the inverter's output, so nothing may convert that a second time."""
        kw = element.kw
        if element.has_conversion:
            panel_kw, efficiency = _panel_output(self._circuit)
            is_on = self._circuit.engine.CktElement.TotalPowers()[0] < 0 or (
                panel_kw >= panel.number("kva") * panel.number("%cutin") / 100
            )
            kw = panel_kw * efficiency * is_on
            for curve in filter(panel.text, ("effcurve", "p-tcurve")):
                panel.set(curve, _FLAT_CURVE)
            # Not zero, so that the inverter still goes off at night.
            for threshold in filter(panel.number, ("%cutin", "%cutout")):
                panel.set(threshold, 100 * THRESHOLD_SHARE)
        if not element.keeps_panel_limit:
            kw = min(kw, element.panel_limit_kw)
            panel.set("%pmpp", 1e20)
        if not panel.number("pmpp"):
            panel.set("pmpp", NEXT_TO_NOTHING)
        kw = kw or NEXT_TO_NOTHING
        if kw != element.kw:
            panel.set("irradiance", kw / panel.number("pmpp"))
        return kw, 1.0


def _panel_output(circuit: Circuit) -> tuple[float, float]:
    """Of the active PV system: its panels' kW, and its inverter's efficiency."""
    variable = circuit.engine.CktElement.Variablei
    return variable(PANEL_KW), variable(EFFICIENCY)
