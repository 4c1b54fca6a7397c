"""A meter's register counts energy up. Its differences are the energy of each interval."""

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.sampling.exports.intervals import DAY, HOUR, Intervals, TooCoarseError

LONGEST_DROPOUT = 14 * DAY

_FEWEST_RISES, _SAMPLED = 12, 1000
_FASTEST = 10
"""Times the usual top rate. A faster jump is a new meter, or a bad reading."""


def is_register(times: Ints, values: Floats, is_energy: bool, is_named_so: bool) -> bool | None:
    """Whether these values, in time order and with no NaN, are a cumulative register's.

    None for an energy that hardly changes, which may be an idle register or a steady load.
    Without a unit of energy, a straight line counts as a ramp of power.
    """
    if _swings(values[:_SAMPLED]) or len(values) < 2:
        return False
    if is_energy and _counts_up(times, values, is_energy):
        return True
    if np.median(values) > 0 and np.count_nonzero(values) > 1:
        times, values = times[values != 0], values[values != 0]
    steps = np.diff(values)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    # A net register falls whenever the site exports, but moves little beside its reading.
    level, size = np.median(np.abs(values)), np.quantile(np.abs(steps), 0.95)
    is_slow = is_energy and 100 * size < level and (np.abs(steps) > level / 20).mean() < 0.01
    if is_named_so:
        return bool(is_slow or 5 * falls <= rises)
    if _counts_up(times, values, is_energy):
        return True
    if not is_slow:
        return False
    bounded = steps.clip(-2 * size, 2 * size)
    is_drifting = falls > 0.03 * rises and abs(bounded.sum()) > 0.1 * np.abs(bounded).sum() > 0
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    is_wandering = 0 < 1000 * size < level and turns > (times[-1] - times[0]) / DAY
    is_creeping = rises >= 3 and not falls and level >= 100
    return True if (is_drifting and turns > 4) or is_wandering or is_creeping else None


def _counts_up(times: Ints, values: Floats, is_energy: bool) -> bool:
    """It seldom falls, or else it falls once a day, to almost nothing."""
    steps, days = np.diff(values), (times[-1] - times[0]) / DAY
    rises, falls = steps > 0, steps < 0
    if rises.sum() < _FEWEST_RISES or (rises | falls).mean() < 1 / 20:
        return False
    is_reset = (
        falls.sum() <= min(days + 1, rises.sum() / 5)
        and (values[1:][falls] < 0.2 * values[:-1][falls]).all()
    )
    if (falls.sum() > 0.03 * rises.sum() and not is_reset) or (days < 1 and not is_energy):
        return False
    by_row, by_time = steps[rises], (steps / np.diff(times).clip(1))[rises]
    kinks = min((~np.isclose(each, np.median(each), 1e-4, 0)).sum() for each in (by_row, by_time))
    is_unbroken = rises.sum() > max(50 * falls.sum(), len(steps) / 2)
    return bool(kinks > 2 + rises.sum() // 500 or (is_energy and is_unbroken))


def _swings(values: Floats) -> bool:
    """A quick test that nearly every load passes."""
    steps = values[1:] - values[:-1]
    falls = np.count_nonzero(steps < -0.01 * np.abs(values[1:]))
    return bool(falls > max(0.2 * np.count_nonzero(steps > 0), 0.1 * len(steps)))


def differences(times: Ints, readings: Floats) -> tuple[Intervals, int]:
    """The energy between good readings, and the number of bad readings and of restarts."""
    gaps = np.diff(times)
    if (usual := int(np.median(gaps)) if len(gaps) else DAY) > 1.1 * HOUR:
        raise TooCoarseError(usual)
    rates = np.diff(readings) / gaps
    fastest = _FASTEST * np.quantile(np.abs(rates[rates != 0]), 0.9) if rates.any() else 0.0
    slowest = -fastest if np.count_nonzero(rates < 0) > 0.2 * np.count_nonzero(rates > 0) else 0
    is_sound = _without_excursions(times, readings, slowest, fastest)
    times, readings = times[is_sound], readings[is_sound]
    gaps, energy = np.diff(times), np.diff(readings)
    for fall in np.flatnonzero(energy < slowest * gaps):
        energy[fall] = _after_a_fall(readings[fall], readings[fall + 1], fastest * gaps[fall])
    # A rare load may well be that fast, but it does not add a month's energy at once.
    energy[energy > fastest * np.maximum(gaps, DAY)] = np.nan
    is_kept = ~np.isnan(energy) & (gaps <= LONGEST_DROPOUT)
    found = Intervals(times[:-1][is_kept], gaps[is_kept], energy[is_kept], usual, False)
    return found, int((~is_sound).sum() + np.isnan(energy).sum())


def _without_excursions(times: Ints, readings: Floats, slowest: float, fastest: float) -> Bools:
    """A dropout to 0, or a spike, is over when the count goes on from where it was."""

    def follows(earlier: int | slice, later: int | slice) -> Bools:
        rate = (readings[later] - readings[earlier]) / (times[later] - times[earlier])
        is_so: Bools = (rate >= slowest) & (rate <= fastest)
        return is_so

    is_sound = np.ones(len(times), dtype=bool)
    breaks = np.flatnonzero(~follows(slice(-1), slice(1, None))).tolist()
    for number, before in enumerate(breaks):
        if not is_sound[before]:
            continue
        # It comes back by another break. A count that starts again from 0 climbs back smoothly.
        returns = (each + 1 for each in breaks[number + 1 : number + 4])
        for after in (*returns, before + 2):
            is_near = after < len(times) and times[after] - times[before] <= LONGEST_DROPOUT
            between = readings[before + 1 : after]
            is_brief = len(between) <= 3 or not np.ptp(between)
            if is_near and is_brief and follows(before, after) and not follows(before, before + 1):
                is_outside = (between < readings[before]) | (between > readings[after])
                if is_outside.all() or slowest:
                    is_sound[before + 1 : after] = False
                    break
    return is_sound


def _after_a_fall(before: float, after: float, most: float) -> float:
    """The energy, if the register rolled over. Else NaN."""
    decimal = 10 ** np.ceil(np.log10(max(before, 1e-9)) + 1e-12)
    for modulus in (decimal, 2**16, 2**24, 2**32):
        if before < modulus and modulus - before + after <= most < modulus / 2:
            return float(modulus - before + after)
    return np.nan
