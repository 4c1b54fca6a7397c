"""Which of the feeder's own shapes the engine follows, and in which of its time modes."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from cosim.engines.opendss.engine import Engine
from cosim.engines.opendss.properties import Properties, enabled
from cosim.network.shapes import MOST_STEPS_AN_HOUR, Shape, steps_an_hour

YEARLY, DUTY = "yearly", "duty"
_SHAPED_KINDS = (
    *("load", "generator", "pvsystem", "storage", "storagecontroller"),
    *("vsource", "isource", "indmach012"),
)
_DAILY_UNUSED_IN_A_YEAR = ("generator", "indmach012")
_POWER_KINDS = ("load.", "generator.", "pvsystem.")
_A_DAY_H, _A_WEEK_H = 24, 168


@dataclass(frozen=True, eq=False)
class OwnShapes:
    mode: str
    """`YEARLY`, unless the feeder has duty shapes and no yearly ones."""
    followed: dict[str, Shape]
    """By element: the shape of its power, or of a source's voltage."""
    daily: set[str]
    """The elements among those that have only a day's shape, written as such."""
    undrawn: set[str]
    """Shapes that cannot be sampled: they give each point's time, or an element has a DutyStart."""
    ignored: dict[str, str]
    """By element: "duty" or "daily", if it has such a shape that varies and this mode ignores."""
    others: list[Shape]
    """Of temperatures, prices, voltage exponents and capacitor signals."""

    @property
    def drawable(self) -> dict[str, str]:
        """By element, the name of its shape, if one value an hour can stand for that."""
        return {
            e: shape.name for e, shape in self.followed.items() if shape.name not in self.undrawn
        }

    def on_the_clock(self, driven: Collection[str], given: Collection[str]) -> list[Shape]:
        """The varying shapes that the engine reads, with these elements and shapes fed by us."""
        used = [shape for element, shape in self.followed.items() if element not in driven]
        distinct = dict.fromkeys([*used, *self.others])
        return [shape for shape in distinct if shape.varies and shape.name not in given]

    def steps_an_hour(
        self, driven: Collection[str], given: Collection[str] = (), asked: int = 1
    ) -> int:
        return steps_an_hour(self.on_the_clock(driven, given), asked)

    def to_interpolate(self, steps: int) -> set[str]:
        """The shapes that are coarser than these steps, and give nothing but a load or an output.

        Between two points of a dispatch, a set point or a price, there is no energy to keep.
        """
        kept = {shape.name for shape in self.others} | self.undrawn
        kept |= {s.name for e, s in self.followed.items() if not e.startswith(_POWER_KINDS)}
        coarse = (s for s in self.followed.values() if s.varies and s.interval_h * steps > 1.01)
        return {shape.name for shape in coarse} - kept

    @property
    def repeat_weekly(self) -> bool:
        shapes = self.on_the_clock((), ())
        # The engine rounds a time between two points to the even one, so pairs must fit too.
        periods = [s.span_h for s in shapes] + [2 * s.interval_h for s in shapes if s.interval_h]
        repeats = _A_WEEK_H / np.array(periods)
        return bool(np.allclose(repeats, repeats.round(), rtol=1e-9, atol=0))


def read_own_shapes(engine: Engine, duty_steps_an_hour: int = 0) -> OwnShapes:
    names: dict[str, dict[str, str]] = {}
    defaulted, starts = set(), set()
    for element in enabled(engine, *_SHAPED_KINDS):
        if element.kind in ("load", "generator") and element.text("status") == "fixed":
            continue
        given = names[element.name] = {p: element.text(p) for p in (YEARLY, DUTY, "daily")}
        # The engine fills some elements' empty `yearly` with the daily shape.
        if given["daily"] and YEARLY not in element.written():
            defaulted.add(element.name)
        if element.kind in ("pvsystem", "generator") and element.number("dutystart"):
            starts.add(element.name)

    read = cache(partial(_read_load_shape, engine))
    shapes = {name: {p: read(text) for p, text in given.items()} for name, given in names.items()}
    yearly = {
        name: found["daily"]
        if name in defaulted and not name.startswith(_DAILY_UNUSED_IN_A_YEAR)
        else found[YEARLY]
        for name, found in shapes.items()
    }
    daily = {
        name for name in defaulted if (shape := yearly[name]) and shape.span_h < 1.01 * _A_DAY_H
    }
    has_year = any(
        shape.varies or shape.active[0] != 1
        for name, shape in yearly.items()
        if shape and name not in daily
    )
    least_span_h = _A_DAY_H * any((shape := yearly[name]) and shape.varies for name in daily)
    mode, chosen = YEARLY, yearly
    duties = [duty for each in shapes.values() if (duty := each[DUTY]) and duty.varies]
    if not has_year and any(
        _can_be_a_year(duty, least_span_h) or duty.step_h * duty_steps_an_hour > 0.99
        for duty in duties
    ):
        mode, chosen = DUTY, {name: found[DUTY] or found["daily"] for name, found in shapes.items()}
        daily = {name for name, found in shapes.items() if not found[DUTY]}
    followed = {name: shape for name, shape in chosen.items() if shape}
    ignored = {
        name: kind
        for name, found in shapes.items()
        for kind in ("daily", DUTY)
        if (shape := found[kind]) and shape.varies and shape is not followed.get(name)
        if DUTY in (kind, mode) or name not in followed
    }
    others = [shape for name in _other_shapes(engine, mode) if (shape := _read(engine, name))]
    undrawn = {s.name for name, s in followed.items() if name in starts or not s.interval_h}
    return OwnShapes(mode, followed, daily, undrawn, ignored, others)


def _can_be_a_year(duty: Shape, least_span_h: float) -> bool:
    """False for a short event: steps under a minute, or a span below that of the daily shapes."""
    return duty.step_h * MOST_STEPS_AN_HOUR > 0.99 and duty.span_h > 0.99 * least_span_h


def _other_shapes(engine: Engine, mode: str) -> Iterator[str]:
    found = {f"loadshape.{each.text('cvrcurve')}" for each in enabled(engine, "load")}
    found |= {f"loadshape.{each.text('controlsignal')}" for each in enabled(engine, "capcontrol")}
    for panel in enabled(engine, "pvsystem"):
        found.add(f"tshape.{panel.text('t' + mode) or panel.text('tdaily')}")
    engine.Text.Command("get pricecurve")
    found.add(f"priceshape.{engine.Text.Result().strip().lower()}")
    return (name for name in sorted(found) if not name.endswith("."))


def _read(engine: Engine, name: str) -> Shape | None:
    kind, _, short_name = name.partition(".")
    if kind == "loadshape":
        return _read_load_shape(engine, short_name)
    shape = Properties.of(engine, name)
    points = np.array(shape.numbers("temp" if kind == "tshape" else "price"))
    interval = shape.number("interval")
    times = None if interval else np.array(shape.numbers("hour"))
    return Shape(name, points, None, True, interval, times) if len(points) else None


def _read_load_shape(engine: Engine, name: str) -> Shape | None:
    if name in ("", "none"):
        return None
    shapes = engine.LoadShape
    shapes.Name(name)
    if not shapes.Npts():
        return None
    active, reactive = np.array(shapes.PMult()), np.array(shapes.QMult())
    has_reactive = len(reactive) == len(active) and (
        len(active) > 1 or bool(Properties.of(engine, f"loadshape.{name}").words("qmult"))
    )
    interval = shapes.HrInterval()
    return Shape(
        name,
        active,
        reactive if has_reactive else None,
        bool(shapes.UseActual()),
        interval,
        None if interval else np.array(shapes.TimeArray()),
    )
