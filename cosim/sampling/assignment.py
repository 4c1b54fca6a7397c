"""Which series drives which element, and at what scale."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np

from cosim.arrays import Complexes, Ints
from cosim.errors import InputError, nearest, some
from cosim.network.equipment import Element, Feeds
from cosim.network.shapes import Shape
from cosim.sampling.detail import Detail
from cosim.sampling.history import History, days_into_year, hours_of

OWN_SHAPE = "loadshape."


@dataclass(frozen=True)
class Link:
    """kW is `scale` × the series' kW. kvar is `q_scale` × its kvar, or its kW if it has none."""

    element: str
    series: str
    scale: float
    q_scale: float

    @property
    def is_own(self) -> bool:
        return self.series.startswith(OWN_SHAPE)

    def multiplier(self, element: Element) -> float:
        """What the engine applies on top."""
        is_actual = self.is_own and element.shape and element.shape.is_actual
        return 1.0 if is_actual else element.series_multiplier


@dataclass(frozen=True, eq=False)
class Assignment:
    """Links, ready to apply to any days of a history's series."""

    links: tuple[Link, ...]
    columns: Ints
    is_paired: Ints
    shapes: dict[str, int]
    """The column of each of the feeder's own shapes that is drawn like a series."""

    @classmethod
    def of(cls, links: Iterable[Link], history: History, drawn: Mapping[str, str]) -> "Assignment":
        """`drawn` names the shape of each element whose own may be drawn."""
        links = tuple(links)
        columns = np.array([history.index[link.series] for link in links], dtype=int)
        shapes = {
            drawn[link.element]: history.index[link.series]
            for link in links
            if link.is_own and link.element in drawn
        }
        return cls(links, columns, history.is_paired[columns].astype(int), shapes)

    @property
    def elements(self) -> list[str]:
        return [link.element for link in self.links]

    @property
    def feeds(self) -> Feeds:
        driven = tuple(link.element for link in self.links if not link.is_own)
        return Feeds(driven, tuple(self.shapes))

    def on_the_clock(self, but: Collection[str] = ()) -> "Assignment":
        """A copy in which the engine reads the feeder's own shapes, except those in `but`."""
        return replace(self, shapes={name: n for name, n in self.shapes.items() if name in but})

    def feed_values(self, series: Complexes) -> Complexes:
        """Hours by `feeds`, from an array whose last axis is the series."""
        of_shapes = series.reshape(-1, series.shape[-1])[:, list(self.shapes.values())]
        return np.hstack([self._driven.power_kva(series), of_shapes])

    def power_kva(self, series: Complexes) -> Complexes:
        """Hours by elements, from an array whose last axis is the series."""
        chosen = series.reshape(-1, series.shape[-1])[:, self.columns]
        reactive = np.where(self.is_paired, chosen.imag, chosen.real)
        scales = np.array([(link.scale, link.q_scale) for link in self.links]).reshape(-1, 2)
        power: Complexes = chosen.real * scales[:, 0] + 1j * reactive * scales[:, 1]
        return power

    @cached_property
    def _driven(self) -> "Assignment":
        kept = [place for place, link in enumerate(self.links) if not link.is_own]
        links = tuple(self.links[place] for place in kept)
        return Assignment(links, self.columns[kept], self.is_paired[kept], {})


class ElementNames:
    """Finds an element by `Load.n5`, by `n5`, or by a bus that has only it."""

    def __init__(self, elements: Iterable[Element]) -> None:
        self._by_name: dict[str, list[Element]] = defaultdict(list)
        self._by_bus: dict[str, list[Element]] = defaultdict(list)
        for element in elements:
            self._by_name[element.name].append(element)
            self._by_name[element.name.partition(".")[2]].append(element)
            self._by_bus[element.bus].append(element)

    def find(self, name: str) -> list[Element]:
        return self._by_name.get(name) or self._by_bus.get(name) or []

    def suggest(self, name: str, others: Iterable[str] = ()) -> str:
        return nearest(name, [*self._by_name, *others])


def unused_name(wanted: str, taken: set[str]) -> str:
    """For a derived series. It is added to those `taken`."""
    while wanted in taken:
        wanted += "'"
    taken.add(wanted)
    return wanted


def links_by_name(
    elements: Sequence[Element],
    history: History,
    given: Mapping[str, Sequence[Link]],
    at_heads: Collection[str],
) -> list[Link]:
    """A link for each series named after an element that has none `given`."""
    names = ElementNames(elements)
    placed = {link.series for links in given.values() for link in links}
    links: dict[str, Link] = {}
    taken = {element.name for series in history.names for element in names.find(series)}
    by_alias = {
        series: found
        for alias, series in history.aliases.items()
        if len(found := names.find(alias)) == 1 and found[0].name not in taken
    }
    for series in history.names:
        if series in at_heads:
            continue
        found = names.find(series) or ([] if series in placed else by_alias.get(series, []))
        if len(found) > 1 and series not in placed:
            raise InputError(
                f"The series '{series}' could be {some([each.name for each in found], 3)}. "
                f"Give it one of these names, or map it with --assign."
            )
        if len(found) == 1 and found[0].name not in given:
            if series in history.questions:
                raise InputError(history.questions[series])
            link = links.setdefault(found[0].name, link_to(found[0], history, series, 1.0))
            if link.series != series:
                raise InputError(f"The series {link.series} and {series} both name {link.element}.")
    return list(links.values())


def links_to_bundled_year(
    elements: Sequence[Element], history: History, everywhere: Iterable[Element]
) -> list[Link]:
    """Loads take the load series in turn: each peaks at its rating and keeps its power factor.

    The turns go by `everywhere`, the elements of all cases, so a load has one series in them all.
    """
    pairs = [name for name, pair in zip(history.names, history.is_paired, strict=True) if pair]
    loads = dict.fromkeys(e.name for e in everywhere if e.kind == "load" and not e.is_fixed)
    series_of = dict(zip(loads, cycle(pairs)))
    totals = history.power.sum(axis=(0, 1))
    peaks = history.power.real.max(axis=(0, 1))
    links = []
    for element in elements:
        if element.is_fixed:
            continue
        if element.kind == "load":
            series = series_of[element.name]
            total, peak = totals[history.index[series]], peaks[history.index[series]]
            q_scale = element.kvar / peak * total.real / total.imag
            links.append(Link(element.name, series, element.kw / peak, q_scale))
        elif "wind" in element.name:
            links.append(link_to(element, history, "wind"))
        elif "pv" in element.name or "solar" in element.name:
            links.append(link_to(element, history, "pv"))
    return links


def link_to_own_shape(element: Element, shape: Shape) -> Link:
    series = OWN_SHAPE + shape.name
    if not shape.is_actual or element.kind == "pvsystem":
        return Link(element.name, series, element.kw, element.kvar)
    kvar_per_kw = element.kvar_per_kw * element.shape_keeps_pf
    return Link(element.name, series, 1.0, kvar_per_kw if shape.reactive is None else 1.0)


def shapes_as_history(shapes: Iterable[Shape], like: History) -> History:
    """The feeder's own shapes on a history's days. A shape's first hour is New Year's."""
    by_name = {OWN_SHAPE + shape.name: shape for shape in shapes}
    hours = hours_of(days_into_year(like.days))
    power = np.zeros((*hours.shape, len(by_name)), dtype=complex)
    for column, shape in enumerate(by_name.values()):
        power[..., column] = shape.hourly(hours)
    is_paired = np.array([shape.reactive is not None for shape in by_name.values()], dtype=bool)
    detail = Detail(days_into_year(like.days), len(by_name), (), dict(enumerate(by_name.values())))
    return History(like.days, tuple(by_name), power, is_paired, detail=like.detail and detail)


def link_to(
    element: Element, history: History, series: str, scale: float = np.nan, q_scale: float = np.nan
) -> Link:
    """With no scale, the series peaks at the element's rating."""
    column = history.index[series]
    if np.isnan(scale):
        peak = np.abs(history.power[..., column].real).max()
        scale = element.kw / peak if peak else 0.0
    if np.isnan(q_scale):
        q_scale = scale if history.is_paired[column] else scale * element.kvar_per_kw
    return Link(element.name, series, float(scale), float(q_scale))
