"""Figures that rest on the most that single hours take: conventional and flexible capacity."""

from collections.abc import Mapping

import numpy as np
from scipy.stats import trim_mean

from cosim.arrays import Floats
from cosim.hosting.linear_year import Year
from cosim.hosting.scenario import CURTAILED_PCT, Aims
from cosim.hosting.screening import Screening
from cosim.hosting.search import SMALLEST_KW, Capacity, Trial, boundary
from cosim.hosting.trials import Trials

_CONFIRMED_HOURS, _HOURS_PRECISION, _TRIMMED = 6, 0.02, 0.12
_SCAN_RATIO, _SIZE_PRECISION = 1.1, 0.02


def conventional_hour(trials: Trials) -> int:
    """That of the least demand at the source; for a new load, that of the most."""
    demand = trials.course.source_kw
    return int(np.nanargmax(demand) if trials.scenario.plant.is_load else np.nanargmin(demand))


def conventional(trials: Trials, screening: Screening, top_kw: float) -> Capacity:
    """At full output in that one hour."""
    hour = conventional_hour(trials)
    size_kw = min(max(1e-3 * screening.scale_kw, SMALLEST_KW), top_kw)
    while size_kw < top_kw and not screening.excess_in(hour, size_kw) > 0:
        size_kw = min(size_kw * _SCAN_RATIO, top_kw)

    def attempt(kw: float) -> Trial:
        return Trial(kw, trials.hour(hour, trials.course.settings[hour], kw, kw))

    return boundary(attempt, attempt(size_kw), top_kw, _SCAN_RATIO - 1)


def flexible(trials: Trials, screening: Screening, firm_kw: float, aims: Aims) -> dict[int, float]:
    """The sizes at which so much energy is lost, if each hour's output is cut to what it takes.

    The model finds each size. OpenDSS then finds what some of the curtailed hours really take,
    and the size is scaled by that over what the model gave them.
    """
    output, hours, top_kw = trials.scenario.output, aims.hours, aims.top_kw
    if firm_kw >= top_kw:
        return dict.fromkeys(CURTAILED_PCT, top_kw)
    # The model goes on beyond the largest size, for OpenDSS may then correct its size downwards.
    reach_kw = 2 * top_kw
    years: dict[float, Year] = {}
    lost_pct: dict[float, float] = {}

    def run(size_kw: float) -> None:
        years[size_kw] = screening.curtailed_year(size_kw)
        lost = np.sort(size_kw * output - years[size_kw].output_kw)[: max(len(output) - hours, 0)]
        lost_pct[size_kw] = float(100 * lost.sum() / (size_kw * output.sum()))

    run(size_kw := max(firm_kw, SMALLEST_KW))
    while size_kw < reach_kw and lost_pct[size_kw] < max(CURTAILED_PCT):
        run(size_kw := min(size_kw * (1.3 if size_kw > 0.1 * screening.scale_kw else 4), reach_kw))
    sizes, ratios = [], []
    for pct in CURTAILED_PCT:
        size_kw, nearest = _crossing(lost_pct, pct)
        while abs(size_kw / nearest - 1) > _SIZE_PRECISION:
            run(size_kw)
            size_kw, nearest = _crossing(lost_pct, pct)
        sizes.append(size_kw if size_kw > SMALLEST_KW else 0)
        if sizes[-1]:
            ratios += _ratios(trials, years[nearest], nearest, reach_kw, aims.every_hour)
    # One tap step moves a single hour's ratio by several per cent, so the sizes share theirs.
    ratio = trim_mean(ratios, _TRIMMED) if ratios else 1
    corrected = (min(max(ratio * size, firm_kw), top_kw) for size in sizes)
    return dict(zip(CURTAILED_PCT, corrected, strict=True))


def _crossing(lost_pct: Mapping[float, float], pct: float) -> tuple[float, float]:
    """The size at which the loss first reaches this, and the nearest size that has been run."""
    high = min((size for size, lost in lost_pct.items() if lost >= pct), default=max(lost_pct))
    low = max((size for size in lost_pct if size < high), default=high)
    if low == high or lost_pct[high] < pct:
        return high, high
    # The loss grows about as the square of the size beyond the firm one.
    size = float(np.interp(pct**0.5, np.sqrt([lost_pct[low], lost_pct[high]]), [low, high]))
    return size, low if size - low < high - size else high


def _ratios(
    trials: Trials, year: Year, size_kw: float, top_kw: float, every_hour: bool
) -> list[float]:
    """What the curtailed hours take in OpenDSS, over what they take in the model."""
    offered: Floats = size_kw * trials.scenario.output
    hours = np.flatnonzero((year.output_kw < offered) & (year.output_kw > 0))
    if not every_hour and len(hours) > _CONFIRMED_HOURS:
        places = (2 * np.arange(_CONFIRMED_HOURS) + 1) * len(hours) // (2 * _CONFIRMED_HOURS)
        hours = hours[np.argsort(year.output_kw[hours], kind="stable")][places]
    ratios = []
    for hour in hours.tolist():

        def attempt(kw: float, hour: int = hour) -> Trial:
            return Trial(kw, trials.hour(hour, year.settings[hour], size_kw, kw))

        expected = year.output_kw[hour]
        first = attempt(expected / (1 + _HOURS_PRECISION / 2))
        most = size_kw if trials.scenario.plant.has_volt_var else top_kw
        found = boundary(attempt, first, most, 0.99 * _HOURS_PRECISION, _HOURS_PRECISION)
        ratios.append(found.kw * (1 + _HOURS_PRECISION / 2) / expected)
    return ratios
