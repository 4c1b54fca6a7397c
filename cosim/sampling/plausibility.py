"""Plausibility checks: does a history fit its feeder?"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from cosim.engines.opendss.circuit import Circuit
from cosim.errors import InputError, some
from cosim.network.equipment import Element
from cosim.sampling.assignment import Link
from cosim.sampling.history import History
from cosim.tables.table import Table

OUT_OF_SCALE = 50
_PER_UNIT_PEAK = 1.25


def check_plausibility(
    history: History,
    chosen: Mapping[str, Mapping[str, Link | None]],
    circuits: Mapping[str, Circuit],
    table: Table | None,
    parts: Mapping[str, Collection[str]],
    used_otherwise: Collection[str],
) -> Iterator[str]:
    """Question a user's history that drives nothing, or that is plainly in another unit.

    `parts` names the user's series in each sum.
    """
    elements = {each.name: each for circuit in circuits.values() for each in circuit.elements}
    made = [link for found in chosen.values() for link in found.values() if link]
    if not (made or used_otherwise):
        raise InputError(
            f"No series of the history ({some(history.names, 3)}) is named after a load, generator"
            f" or PV system ({some(elements, 3)}). Use --assign to give a table with the columns"
            f" element, series and scale. For a series measured at the feeder head, the element is"
            f" 'source'."
        )
    used = {link.series for link in made}.union(used_otherwise, *parts.values())
    if unused := sorted(set(history.names) - used):
        yield (
            f"These series are not used, because they drive no element: {some(unused)}. To use "
            f"one, give it an element with --assign."
        )
    panels = [link for link in made if link.element.startswith("pvsystem.")]
    if paired := {link.element for link in panels if history.is_paired[history.index[link.series]]}:
        yield (
            f"The inverter sets a PV system's kvar, so the kvar of the series are not used for "
            f"{some(sorted(paired))}."
        )
    energies = history.power.real.sum(axis=(0, 1))
    plants = [link for link in made if not link.element.startswith("load.")]
    if idle := {k.element for k in plants if energies[history.index[k.series]] * k.scale < 0}:
        yield (
            f"These plants have a negative series, so they consume power: {some(sorted(idle))}. "
            f"If they should generate, change the sign of their scale with --assign."
        )
    is_scaled = table is not None and not np.isnan(table.numbers("scale")).all()
    capacities = {} if is_scaled else capacities_kw(circuits)
    yield from _out_of_scale(history, made, elements, capacities, parts)


def _out_of_scale(
    history: History,
    made: Iterable[Link],
    elements: Mapping[str, Element],
    capacities: Mapping[str, float],
    parts: Mapping[str, Collection[str]],
) -> Iterator[str]:
    """A rating may be a placeholder, so a series is refused only if its bus cannot carry it."""
    peaks = np.abs(history.power.real).max(axis=(0, 1))
    doubtful: dict[str, None] = {}
    for link in made:
        element = elements[link.element]
        peak, rating = abs(peaks[history.index[link.series]] * link.scale), abs(element.kw)
        finding = f"{link.element} peaks at {peak:,.4g} kW but is rated {element.kw:,.4g} kW"
        if peak > OUT_OF_SCALE * rating > 0 and peak > capacities.get(element.bus, np.inf):
            series = max(
                parts.get(link.series, [link.series]), key=lambda s: peaks[history.index[s]]
            )
            raise InputError(
                f"Is the series '{series}' in watts? {finding}, and its lines cannot carry "
                f"that. Put the unit in its heading, as '{series} [W]', or give a scale with "
                f"--assign."
            )
        is_per_unit = link.scale == 1 and peak <= _PER_UNIT_PEAK and rating > 4 * _PER_UNIT_PEAK
        if peak and rating and (is_per_unit or not 1 / OUT_OF_SCALE < peak / rating < OUT_OF_SCALE):
            doubtful[finding] = None
    if doubtful:
        yield (
            f"Some series may be in watts or per unit, and not in kW: {some(doubtful, 3)}. If so, "
            f"give a scale with --assign. An empty scale makes the peak equal to the rating."
        )


def capacities_kw(circuits: Mapping[str, Circuit]) -> dict[str, float]:
    """By bus, the normal ratings of all its branches together."""
    found: dict[str, float] = {}
    for circuit in circuits.values():
        totals: Counter[str] = Counter()
        for branch in circuit.network.branches.items:
            kva = branch.rated_amps[0] * branch.base_kv[0] * branch.phase_count
            totals.update(dict.fromkeys(branch.buses, kva))
        found |= {bus: max(kw, found.get(bus, 0)) for bus, kw in totals.items() if kw > 0}
    return found


def idle_ratings(
    circuits: Mapping[str, Circuit], chosen: Mapping[str, Mapping[str, Link | None]]
) -> Iterator[str]:
    ratings: dict[Link, set[float]] = {}
    for case, circuit in circuits.items():
        for element in circuit.elements:
            if (link := chosen[case][element.name]) and element.kind != "pvsystem":
                ratings.setdefault(link, set()).add(element.kw)
    if idle := [link.element for link, kws in ratings.items() if len(kws) > 1]:
        yield (
            f"The cases rate {some(idle, 3)} differently, but a series in kW overrides the rating. "
            f"For more load, put `Set LoadMult=` in the case."
        )
