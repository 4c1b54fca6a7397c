"""A map of the feeder as plain data, which `assets/map.js` draws in the browser."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm, to_hex

from cosim.arrays import Floats
from cosim.report.maps import FEW_BUSES, METER_COLOURS, FeederMap, branch_lines, is_new, positions
from cosim.report.words import number

_WIDTH, _SHADES = 1000, 64


def map_data(shown: FeederMap) -> dict[str, Any]:
    """Views that have the same buses in the same places share one layout."""
    layouts: list[dict[str, Any]] = []
    first = next(iter(shown.layouts.values()))
    aspect = shown.true_aspect or (0.25 if len(first) < FEW_BUSES else 0.6)
    place, views = _placing(positions(first).to_numpy(), aspect), []
    for title, table in shown.layouts.items():
        layout = {
            "buses": table["bus"].tolist(),
            "points": place(positions(table).to_numpy()),
            "lines": [place(line) for line in branch_lines(table) if np.ptp(line, axis=0).any()],
        }
        layouts += [layout] * (layout not in layouts)
        buses = pd.Index(table["bus"])
        views.append({"title": title, "layout": layouts.index(layout)} | _view(shown, title, buses))
    return {
        "aspect": aspect,
        "layouts": layouts,
        "views": views,
        "shades": [to_hex(paint) for paint in shown.scale.cmap(np.linspace(0, 1, _SHADES))],
        "scale": _scale(shown) if shown.has_scale else None,
        "zero": shown.zero,
        "meters": [] if shown.meters is None else _meters(shown.meters),
    }


def _placing(points: Floats, aspect: float) -> Callable[[Floats], Any]:
    """Leaflet takes y before x."""
    corner, spans = points.min(axis=0), np.ptp(points, axis=0)
    stretch = _WIDTH * np.array([1, aspect]) / np.where(spans > 0, spans, 1)
    return lambda xy: ((xy - corner) * stretch)[:, ::-1].round(2).tolist()


def _view(shown: FeederMap, title: str, buses: pd.Index) -> dict[str, Any]:
    heat, details = shown.coloured(title), shown.details.get(title, pd.DataFrame())
    columns = dict(details.items())
    if shown.scale_label and title in shown.values:
        columns = {shown.scale_label: shown.values[title]} | columns
    return {
        "coloured": buses.get_indexer(heat.index).tolist(),
        "shades": (_along_scale(shown, heat.to_numpy()) * (_SHADES - 1))
        .round()
        .astype(int)
        .tolist(),
        "crossed": buses.get_indexer(shown.crossed(title)).tolist(),
        "details": [
            [heading, list(map(_text, values.reindex(buses)))]
            for heading, values in columns.items()
        ],
    }


def _along_scale(shown: FeederMap, values: Floats) -> Floats:
    return (
        np.nan_to_num(np.ma.filled(shown.scale.norm(values), 0).clip(0, 1))
        if len(values)
        else values
    )


def _text(value: str | float) -> str:
    return "" if pd.isna(value) else value if isinstance(value, str) else number(value)


def _scale(shown: FeederMap) -> dict[str, Any]:
    spaced = np.geomspace if isinstance(shown.scale.norm, LogNorm) else np.linspace
    ticks = spaced(*shown.scale.get_clim(), 5)
    digits = int(np.clip(3 - np.log10(np.diff(ticks)[-1] / abs(ticks[-1]) * 4), 3, 7))
    limit = float(_along_scale(shown, np.array([shown.limit]))[0]) if shown.limit else None
    texts = [number(float(f"{tick:.{digits}g}"), digits) for tick in ticks]
    return {"label": shown.scale_label, "ticks": texts, "limit": limit}


def _meters(meters: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {
            "name": "new " * new + kind,
            "colour": paint,
            "isNew": bool(new),
            "buses": group["bus"].unique().tolist(),
        }
        for kind, paint in METER_COLOURS.items()
        for new, group in meters[meters["type"] == kind].groupby(is_new(meters))
    ]
