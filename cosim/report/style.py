"""The look that every figure shares. No figure touches pyplot's global state."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from math import ceil
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH = 10.0
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
"""Okabe and Ito's, which stay apart for colour-blind readers."""
GREY, LIMIT = "#b8bec6", "#b2182b"

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ebee",
    "legend.frameon": False,
    "date.converter": "concise",
}


def styled() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(text: object, longest: int = 34) -> str:
    """A user's name as plain text, which Matplotlib would otherwise take for mathematics."""
    text = str(text)
    text = text if len(text) <= longest else "…" + text[1 - longest :]
    return text.replace("$", r"\$")


def grid(rows: int, columns: int, row_height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(WIDTH, rows * row_height + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def panels(
    titles: Sequence[str], most_columns: int = 3, row_height: float = 2.5, share: bool = True
) -> tuple[Figure, list[Axes]]:
    """One panel for each title. A panel by itself is taller, and needs no title."""
    rows = ceil(len(titles) / most_columns)
    columns = ceil(len(titles) / rows)
    height = row_height * (1.4 if len(titles) == 1 else 1)
    figure, axes = grid(rows, columns, height, sharey=share)
    for unused in axes.flat[len(titles) :]:
        unused.remove()
    for panel, title in zip(axes.flat, titles if len(titles) > 1 else (), strict=False):
        panel.set_title(label(title), loc="left")
    return figure, list(axes.flat[: len(titles)])


def name_axes(figure: Figure, x: str, y: str) -> None:
    figure.supxlabel(x, fontsize=9)
    figure.supylabel(y, fontsize=9)


def legend_above(figure: Figure, axes: Iterable[Axes]) -> None:
    handles: dict[str, Any] = {}
    for panel in axes:
        marks, names = panel.get_legend_handles_labels()
        handles.update(zip(names, marks, strict=True))
    if handles:
        figure.legend(
            handles.values(), handles, loc="outside upper right", ncols=min(len(handles), 6)
        )


def draw_limits(panel: Axes, limits_pu: Sequence[float]) -> None:
    for limit in limits_pu:
        panel.axhline(limit, color=LIMIT, linestyle="--", linewidth=0.9, label="limits")
