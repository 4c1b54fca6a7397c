"""Several meters on one element become one series."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from math import lcm

import numpy as np
from scipy import sparse

from cosim.arrays import Floats, Sparse
from cosim.sampling.assignment import Link, unused_name
from cosim.sampling.detail import Detail
from cosim.sampling.history import HOURS, History


def add_up(
    history: History, sums: Iterable[tuple[Link, ...]]
) -> tuple[History, dict[tuple[Link, ...], Link]]:
    """The history with a series for each sum, and the one link that stands for its parts."""
    distinct = list(dict.fromkeys(sums))
    if not distinct:
        return history, {}
    parts = [link for links in distinct for link in links]
    owners = np.repeat(np.arange(len(distinct)), list(map(len, distinct)))
    columns = np.array([history.index[link.series] for link in parts])
    p, q = np.array([(link.scale, link.q_scale) for link in parts]).T
    has_kvar = history.is_paired[columns]
    # A day's values are read as floats, in which each series' kvar follows its kW.
    ends = np.r_[2 * owners, 2 * owners + 1], np.r_[2 * columns, 2 * columns + has_kvar]
    weights = sparse.csr_array((np.r_[p, q], ends), (2 * len(distinct), 2 * len(history.names)))
    power = np.empty((len(history.days), HOURS, len(distinct)), dtype=complex)
    for day, values in enumerate(history.power):
        power[day].view(float)[:] = (weights @ np.ascontiguousarray(values).view(float).T).T

    taken, merged, is_paired = set(history.names), {}, []
    for links in distinct:
        element, ratio = links[0].element, _kvar_per_kw(history, links)
        name = unused_name(f"sum.{element}", taken)
        merged[links] = Link(element, name, 1.0, 1.0 if ratio is None else ratio)
        is_paired.append(ratio is None)
    power.imag[..., ~np.array(is_paired)] = 0
    names = tuple(link.series for link in merged.values())
    sums_only = History(history.days, names, power, np.array(is_paired))
    if history.detail:
        sums_only = replace(sums_only, detail=_detail(history.detail, weights, sums_only))
    return history.joined(sums_only), merged


def _detail(parts: Detail, weights: Sparse, sums: History) -> Detail:
    """Each sum has the steps that keep the detail of all its meters."""
    own, by_steps = parts.values_an_hour, defaultdict(list)
    for channel, meters in enumerate(np.split(weights.indices, weights.indptr[1:-1])):
        if (steps := lcm(*own[meters].tolist())) > 1 and (
            sums.is_paired[channel // 2] or not channel % 2
        ):
            by_steps[steps].append(channel)
    fine: dict[int, Floats] = {}
    for steps, channels in by_steps.items():
        rows = weights[channels]
        values = np.hstack([rows @ day.view(float).T for day in parts.by_day(steps)])
        fine |= dict(zip(channels, values.reshape(len(channels), -1, steps), strict=True))
    return Detail.of(sums.days, sums.power, fine)


def _kvar_per_kw(history: History, links: Collection[Link]) -> float | None:
    """If all keep one power factor. Their sum then keeps it however its days are drawn."""
    if any(history.is_paired[history.index[link.series]] or not link.scale for link in links):
        return None
    ratios = [link.q_scale / link.scale for link in links]
    return ratios[0] if max(ratios) - min(ratios) < 1e-12 else None
