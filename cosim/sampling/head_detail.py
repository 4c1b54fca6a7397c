"""Pass a head's swings within the hour on to the loads that share its series."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import lcm

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.engines.opendss.circuit import Circuit
from cosim.sampling.allocation import Allocation
from cosim.sampling.assignment import Assignment, Link, link_to_own_shape, shapes_as_history
from cosim.sampling.assignment_table import KW
from cosim.sampling.detail import Detail
from cosim.sampling.downstream import phases_of_loads
from cosim.sampling.heads import Group, Meter
from cosim.sampling.history import HOURS, History
from cosim.sampling.interpolation import around


def with_detail(
    allocation: Allocation, circuit: Circuit, history: History, others: Iterable[Link]
) -> Allocation:
    """The loads take the swings that the `others` behind a head do not explain.

    No power flow is solved for this, so the swings of the losses go to the loads too.
    """
    known = list(others)
    taken = {*allocation.links, *(link.element for link in known)}
    shaped = [(e, e.shape) for e in circuit.elements if e.shape and e.name not in taken]
    known += [link_to_own_shape(*each) for each in shaped]
    history = history.joined(shapes_as_history((shape for _, shape in shaped), history))
    demand, fine = allocation.demand, dict[int, Floats]()
    # The groups come with the nearest heads first, which those above them must know.
    heads = (allocation.meters[next(iter(group.meters))].head for group in allocation.groups)
    for head in dict.fromkeys(heads):
        meters = {n: meter for n, meter in enumerate(allocation.meters) if meter.head is head}
        groups = {n: g for n, g in enumerate(allocation.groups) if g.meters.keys() <= meters.keys()}
        so_far = replace(demand, detail=Detail.of(demand.days, demand.power, fine))
        fine |= _behind(circuit, history.joined(so_far), known, meters, groups, demand)
        known += [allocation.links[load.name] for each in groups.values() for load in each.loads]
    detail = Detail.of(demand.days, demand.power, fine)
    return replace(allocation, demand=replace(demand, detail=detail))


def _behind(
    circuit: Circuit,
    history: History,
    known: Sequence[Link],
    meters: dict[int, Meter],
    groups: dict[int, Group],
    demand: History,
) -> dict[int, Floats]:
    """By channel of `demand`: hours by steps, for the groups of one head."""
    assert history.detail is not None
    counts = history.detail.values_an_hour.reshape(-1, 2)
    steps = lcm(*(n for m in meters.values() for s in m.series for n in counts[history.index[s]]))
    if steps == 1:
        return {}
    head, elements = next(iter(meters.values())).head, {e.name: e for e in circuit.elements}
    links = [link for link in known if elements[link.element].bus in head.buses]
    others = Assignment.of(links, history, {})
    phases = phases_of_loads(circuit.network, circuit.voltages, head, others.elements)
    drawn = [
        link.multiplier(elements[link.element]) * (1 if link.element.startswith("load.") else -1)
        for link in links
    ]
    weights = {
        number: np.multiply(drawn, [_seen(meter, phases[name]) for name in others.elements])
        for number, meter in meters.items()
    }
    scaled = {n: group.kw * group.loads[0].series_multiplier for n, group in groups.items()}

    def levels(series: Complexes, hourly: Complexes) -> Iterator[tuple[int, Complexes]]:
        """For each meter: the swings of its loads, as a share of their rating."""
        powers = others.power_kva(series)
        for number, meter in meters.items():
            seen = {n: _seen(meter, group.phases) for n, group in groups.items()}
            explained = (powers @ weights[number]).reshape(HOURS, steps)
            read = meter.read(history, series).reshape(HOURS, steps)
            if meter.unit != KW:  # amps and kVA swing in proportion to the power
                shared = sum(hourly[:, n].real * seen[n] * scaled[n] / groups[n].kw for n in groups)
                kw, size = shared + explained.real.mean(axis=1), read.real.mean(axis=1)
                read.real *= np.divide(kw, size, np.zeros(HOURS), where=size > 0)[:, None]
            rest = read - explained
            rated = sum(scaled[n] * seen[n] for n in groups) or np.inf
            rest.imag *= meter.has_kvar
            yield number, rest / rated

    power = np.empty((len(demand.days), HOURS, steps, len(groups)), dtype=complex)
    for day, series in enumerate(history.detail.by_day(steps)):
        level = dict(levels(series, demand.power[day]))
        swings = [g.kw * sum(w * level[m] for m, w in g.meters.items()) for g in groups.values()]
        means = np.ascontiguousarray(demand.power[day][:, list(groups)]).view(float)
        is_kw = np.arange(means.shape[1]) % 2 == 0
        low, high = np.where(is_kw & (means >= 0), 0, -np.inf), np.full_like(means, np.inf)
        power[day] = around(means, np.stack(swings, axis=-1).view(float), low, high).view(complex)
    return {
        2 * number + part: power.view(float)[..., 2 * place + part].reshape(-1, steps)
        for place, (number, group) in enumerate(groups.items())
        for part in range(1 + group.has_kvar)
    }


def _seen(meter: Meter, phases: Sequence[int]) -> float:
    """The share that a meter sees of a power on these phases. None stands for all of them."""
    phases = phases or tuple(meter.head.phases)
    return (meter.phase in phases) / len(phases) if meter.phase else 1.0
