"""Figures of the draws themselves."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from cosim.report.style import LIMIT, colour, grid, label, legend_above, panels
from cosim.report.words import INDICATORS, Summary, central
from cosim.sampling.seasons import Schedule
from cosim.simulation.statistics import RunningStatistics

_WATCHED = ("loss_mwh", "violation_pu_h")
_MOST_POINTS = 100


def convergence(summary: Summary, samples: pd.DataFrame) -> Figure:
    figure, axes = grid(2, 2, 2.2, sharex=True)
    for (upper, lower), indicator in zip(axes.T, _WATCHED, strict=True):
        for index, (case, rows) in enumerate(samples.groupby("case", sort=False)):
            count, mean, margin, error = _running(summary, rows, indicator)
            upper.plot(count, mean, color=colour(index), linewidth=1.2, label=label(case))
            low = np.maximum(mean - margin, 0)
            upper.fill_between(count, low, mean + margin, color=colour(index), alpha=0.2, lw=0)
            share = 100 * error / mean.where(mean > 0)
            lower.plot(count, share.where(share > 1e-9), color=colour(index), linewidth=1.2)
        lower.axhline(100 * summary["options"]["cv"], color=LIMIT, ls="--", lw=0.9, label="target")
        upper.set_title(INDICATORS[indicator], loc="left")
        lower.set(yscale="log", xlabel=f"Sampled {summary['options']['period']}s")
        lower.xaxis.set_major_locator(MaxNLocator(integer=True))
        means = samples.groupby("case")[indicator].mean()
        if 0 < 20 * means.min() < means.max():
            upper.set_yscale("log", nonpositive="mask")
        for panel in (upper, lower):
            if panel.get_yscale() == "log":
                panel.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
                panel.yaxis.set_major_formatter("{x:,g}")
                panel.yaxis.set_minor_formatter("")
    axes[0, 0].set_ylabel("Running mean")
    axes[1, 0].set_ylabel("Coefficient of variation, %")
    legend_above(figure, axes.flat)
    return figure


def _running(summary: Summary, rows: pd.DataFrame, indicator: str) -> list[pd.Series]:
    """As the samples came in: their count, their mean, its margin and its standard error."""
    size, schedule = summary["samples"] // summary["replicates"], None
    if seasons := summary.get("seasons"):
        shares, decks = np.transpose([(s["share"], s["weeks"] or np.inf) for s in seasons.values()])
        labels = pd.Index(seasons).get_indexer(rows["season"])
        schedule = Schedule(tuple(seasons), shares, decks, labels)
    running, values, points = RunningStatistics(size, schedule), rows[indicator].to_numpy(), []
    stride = size * ceil(summary["replicates"] / _MOST_POINTS)
    for first in range(0, len(values), stride):
        running.add(values[first : first + stride])
        count = min(first + stride, len(values))
        margin = running.margin if count >= min(5 * size, len(values)) else np.nan
        points.append((count, running.mean, margin, running.standard_error))
    return [pd.Series(column) for column in np.array(points, dtype=float).T]


def histograms(summary: Summary, samples: pd.DataFrame) -> Figure:
    cases = list(summary["cases"])
    figure, axes = grid(len(cases), 2, 2.2 if len(cases) == 1 else 1.2)
    replayed = summary.get("comparison", {}).get("replay")
    for index, (case, row) in enumerate(zip(cases, axes, strict=True)):
        for panel, indicator in zip(row, _WATCHED, strict=True):
            values = samples.loc[samples["case"] == case, indicator]
            is_flat = np.ptp(values) <= 1e-9 * abs(values.mean())
            span = (values.min() - 0.5, values.max() + 0.5) if is_flat else None
            bins = 21 if is_flat else int(np.clip(2 * len(values) ** 0.5, 5, 40))
            panel.hist(values, bins, range=span, color=colour(index), alpha=0.6)
            panel.axvline(values.mean(), color="black", linewidth=1.2, label="mean of the samples")
            if replayed:
                real = central(replayed[case][indicator])
                panel.axvline(real, color=LIMIT, ls="--", linewidth=1.5, label="the real year")
            panel.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        row[0].set_ylabel(label(case, 16))
    for panel, indicator in zip(axes[-1], _WATCHED, strict=True):
        panel.set_xlabel(INDICATORS[indicator])
    legend_above(figure, axes.flat)
    return figure


def correlation_matrices(correlations: pd.DataFrame) -> Figure:
    names = list(dict.fromkeys(correlations["series"]))
    figure, axes = panels(["History", "Draws"], 2, 4.4)
    ticks = [label(name, 18) for name in names]
    for panel, column in zip(axes, ("history", "sampled"), strict=True):
        matrix = correlations[column].to_numpy().reshape(len(names), -1)
        image = panel.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        panel.set_xticks(range(len(names)), ticks, rotation=90, fontsize=7)
        panel.set_yticks(range(len(names)), ticks, fontsize=7)
        panel.grid(False)
    figure.colorbar(image, ax=axes, label="Rank correlation", shrink=0.7)
    return figure


def sampled_weeks(samples: pd.DataFrame, columns: list[str]) -> Figure:
    """The first week of the first few samples."""
    figure, axes = panels(columns, 1, 1.5, share=False)
    for panel, column in zip(axes, columns, strict=True):
        groups: Any = samples[samples["sample"] <= 3].groupby("sample")
        for index, (sample, rows) in enumerate(groups):
            week = rows.head(168)
            panel.plot(
                week["time"], week[column], color=colour(index), lw=1, label=f"sample {sample}"
            )
    legend_above(figure, axes)
    return figure
