"""Figures of estimates and their errors."""

from itertools import islice

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import chdtri

from cosim.arrays import Ints
from cosim.report.digests import RESIDUAL_EDGES
from cosim.report.network_figures import distance
from cosim.report.style import GREY, LIMIT, colour, grid, label, legend_above, name_axes, panels

_MOST_REGULATORS = 12


def by_method(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return dict(iter(table.groupby("method", sort=False)))


def error_by_node(layout: pd.DataFrame, nodes: pd.DataFrame) -> Figure:
    methods = by_method(nodes)
    figure, axes = panels(list(methods))
    distances, distance_label = distance(layout)
    for panel, rows in zip(axes, methods.values(), strict=True):
        x, size = distances[rows["bus"]], float(np.clip(50 / len(rows) ** 0.5, 1.5, 5))
        panel.plot(
            x, rows["v_std_pu"], "_", color="black", ms=2 * size, mew=0.8, label="stated deviation"
        )
        panel.plot(x, rows["v_rmse_pu"], "o", color=colour(0), ms=size, mew=0, label="rms error")
    axes[0].set_ylim(bottom=0)
    name_axes(figure, distance_label, "Voltage error, pu")
    legend_above(figure, axes)
    return figure


def error_by_hour(hours: pd.DataFrame) -> Figure:
    figure, [[errors, coverage]] = grid(1, 2, 2.6)
    for index, (method, rows) in enumerate(by_method(hours).items()):
        errors.plot(rows["hour"], rows["v_rmse_pu"], ".-", color=colour(index), label=label(method))
        coverage.plot(rows["hour"], 100 * rows["coverage95"], ".-", color=colour(index))
    coverage.axhline(95, color=LIMIT, linestyle="--", linewidth=0.9, label="95 %")
    errors.set(ylabel="Voltage error, rms pu", ylim=(0, None))
    coverage.set(ylabel="Truth within the interval, %", ylim=(min(coverage.get_ylim()[0], 75), 101))
    for panel in (errors, coverage):
        panel.set(xlabel="Hour of the day", xticks=range(0, 24, 3))
    legend_above(figure, (errors, coverage))
    return figure


def fit_over_time(snapshots: pd.DataFrame) -> Figure:
    """Each objective against the range that χ² gives it."""
    figure, [panel] = panels([""], row_height=1.8)
    is_dated = snapshots["time"].dtype.kind == "M"
    x = snapshots["time"] if is_dated else pd.Series(np.arange(1, len(snapshots) + 1))
    freedom = snapshots["freedom"].where(snapshots["freedom"] > 0)
    low, high = (chdtri(freedom, share) for share in (0.995, 0.005))
    panel.fill_between(x, low, high, color=GREY, alpha=0.5, lw=0, step="mid", label="99 % of χ²")
    panel.plot(x, snapshots["objective"], ".", color=colour(0), label="objective")
    if not snapshots["converged"].all():
        failed = x[~snapshots["converged"]]
        panel.plot(failed, np.zeros(len(failed)), "x", color=LIMIT, label="no estimate")
    if snapshots["objective"].max() > 20 * high.max():
        panel.set_yscale("symlog")
    if not is_dated:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="" if is_dated else "Snapshot", ylabel="Objective", ylim=(0, None))
    legend_above(figure, [panel])
    return figure


def taps_over_time(taps: pd.DataFrame, times: pd.Series) -> Figure:
    """A panel for each of the first regulators. Snapshots are counted: they may lie far apart."""
    groups = dict(islice(taps.groupby("element", sort=False), _MOST_REGULATORS))
    figure, axes = panels([name.partition(".")[2] for name in groups], row_height=1.3)
    for panel, rows in zip(axes, groups.values(), strict=True):
        x = 1 + pd.Index(times).get_indexer(rows["time"])
        panel.scatter(x, rows["value"], 9, colour(0), alpha=0.15 + 0.85 * rows["probability"], lw=0)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    name_axes(figure, "Snapshot", "Tap, pu")
    return figure


def residual_histogram(used: Ints, rejected: Ints) -> Figure:
    """From the counts between `RESIDUAL_EDGES`."""
    figure, [panel] = panels([""], row_height=1.8)
    edges, checked = RESIDUAL_EDGES, used.sum() + rejected.sum()
    for counts, name, paint in ((used, "used", colour(0)), (rejected, "rejected", LIMIT)):
        if counts.any():
            panel.hist(edges[:-1], list(edges), weights=counts, color=paint, alpha=0.7, label=name)
    x = np.linspace(-4, 4, 100)
    normal = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) * checked * (edges[1] - edges[0])
    panel.plot(x, normal, color="black", linewidth=1, label="if every sigma is right")
    panel.set(xlabel="Normalised residual; those beyond ±8 are at the ends", ylabel="Readings")
    legend_above(figure, [panel])
    return figure
