"""Where each bus lies: along the feeder, and on a map."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from cosim.arrays import Floats, Ints
from cosim.network.model import Network


def lay_out(network: Network, coordinates: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """One row a bus, source first: its neighbours, distance from the source, and position.

    `distance_km` is empty when the lines' lengths have no unit. Positions are the feeder's own
    when it gives most of them, and a tree's otherwise.
    """
    buses = network.nodes.buses
    place = {bus: index for index, bus in enumerate(buses)}
    lengths = {
        frozenset((place[branch.buses[0]], place[other])): branch.length_km
        for branch in network.branches.items
        for other in branch.buses[1:]
        if branch.buses[0] in place and other in place and other != branch.buses[0]
    }
    order, parents = _tree(
        len(buses), [sorted(pair) for pair in lengths], place[network.source.bus]
    )
    section_km = np.array([lengths.get(frozenset(pair), 0.0) for pair in enumerate(parents)])
    if np.isnan(section_km).mean() < 0.1:
        section_km = np.nan_to_num(section_km)
    sections = _accumulate(order, parents, np.ones(len(buses)))
    distance_km = _accumulate(order, parents, section_km)
    if np.isnan(distance_km).any() or not distance_km.any():
        distance_km[:] = np.nan
    points = np.array([coordinates.get(bus, (np.nan, np.nan)) for bus in buses])
    points[(points == 0).all(axis=1) & (np.median(np.abs(np.nan_to_num(points))) > 1e4)] = np.nan
    is_mapped = (~np.isnan(points[:, 0])).mean() > 0.2 and np.nanstd(points, axis=0).any()
    if is_mapped:
        _fill_from_neighbours(points, order, parents)
    else:
        points = np.column_stack([sections, _tree_rows(order, parents)])
    loops: list[list[str]] = [[] for _ in buses]
    for first, second in map(sorted, lengths):
        if first != parents[second] and second != parents[first]:
            loops[first].append(buses[second])
    table = pd.DataFrame(
        {
            "bus": buses,
            "parent": [buses[parent] if parent >= 0 else "" for parent in parents],
            "loops_to": [" ".join(others) for others in loops],
            "sections": sections.astype(int),
            "distance_km": distance_km,
            "x": points[:, 0],
            "y": points[:, 1],
            "is_mapped": bool(is_mapped),
        }
    )
    return table.iloc[order].reset_index(drop=True)


def _tree(count: int, edges: list[list[int]], root: int) -> tuple[Ints, Ints]:
    ends = np.array(edges, dtype=int).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(edges)), ends), shape=(count, count))
    order, parents = breadth_first_order(graph, root, directed=False)
    # Buses fed by a further source alone have no parent.
    return np.append(order, np.setdiff1d(np.arange(count), order)), parents


def _accumulate(order: Ints, parents: Ints, steps: Floats) -> Floats:
    totals = np.zeros(len(order))
    for bus in order[parents[order] >= 0]:
        totals[bus] = totals[parents[bus]] + steps[bus]
    return totals


def _fill_from_neighbours(points: Floats, order: Ints, parents: Ints) -> None:
    children = order[parents[order] >= 0]
    for bus in children:
        if np.isnan(points[bus, 0]):
            points[bus] = points[parents[bus]]
    for bus in children[::-1]:
        if np.isnan(points[parents[bus], 0]):
            points[parents[bus]] = points[bus]


def _tree_rows(order: Ints, parents: Ints) -> Floats:
    """Each end of the feeder gets a row, and a bus shares the row of its first child."""
    ends = np.zeros(len(order))
    for bus in order[::-1]:
        ends[bus] = max(ends[bus], 1)
        if parents[bus] >= 0:
            ends[parents[bus]] += ends[bus]
    rows, taken, next_root = np.zeros(len(order)), np.zeros(len(order)), 0.0
    for bus in order:
        parent = parents[bus]
        if parent < 0:
            rows[bus], next_root = next_root, next_root + ends[bus]
        else:
            rows[bus] = rows[parent] + taken[parent]
            taken[parent] += ends[bus]
    return -rows
