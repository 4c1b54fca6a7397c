"""Split intervals into shorter ones that run smoothly, and keep each interval's energy."""

import numpy as np

from cosim.arrays import Floats

MARGIN = 2
"""So many intervals on either side decide the course within one."""
_SAME = 1e-9


def interpolated(means: Floats, low: Floats, high: Floats, count: int, parts: range) -> Floats:
    """The means of some `parts`, where each interval has `count` of them.

    `means` are intervals by series, with a `MARGIN` at both ends that `parts` do not count. Within
    an interval a series runs along two straight lines. It keeps its sign and stays within `low` and
    `high`. It is flat where it is zero or equals a neighbour, as under a clipped inverter.
    """
    floor = np.where(means >= 0, np.maximum(low, 0), low)
    ceiling = np.where(means <= 0, np.minimum(high, 0), high)
    start, end = _edges(means, floor, ceiling)
    is_turn = start * end > 0
    at_knot = np.where(is_turn, -(start + end) / 2, 0)
    knot = np.where(is_turn, 0.5, _share(np.abs(end), np.abs(start)))

    interval, part = np.divmod(np.arange(parts.start, parts.stop + 1), count)
    rows, since = np.minimum(interval, len(start) - 1), (part / count)[:, None]
    first_bend = np.divide(at_knot - start, 2 * knot, np.zeros_like(knot), where=knot > 0)
    last_bend = np.divide(at_knot - end, 2 - 2 * knot, np.zeros_like(knot), where=knot < 1)
    # The energy above the mean so far, which is nothing at both ends of an interval.
    surplus = np.where(
        since <= knot[rows],
        since * (start[rows] + first_bend[rows] * since),
        (since - 1) * (end[rows] + last_bend[rows] * (1 - since)),
    )
    own = MARGIN + rows[:-1]
    values: Floats = np.clip(
        means[own] + count * np.diff(surplus, axis=0), floor[own], ceiling[own]
    )
    return values


def around(means: Floats, values: Floats, low: Floats, high: Floats) -> Floats:
    """`values`, hours by steps by series, moved to these hourly `means`.

    Where an hour would then leave its bounds, its swings are made smaller.
    """
    swings = values - values.mean(axis=1, keepdims=True)
    room = np.maximum([means - low, high - means], 0)
    reach = np.array([-swings.min(axis=1), swings.max(axis=1)])
    share = np.divide(room, reach, np.ones_like(room), where=reach > room).min(axis=0)
    least, most = np.minimum(low, means)[:, None], np.maximum(high, means)[:, None]
    moved: Floats = np.clip(means[:, None] + share[:, None] * swings, least, most)
    return moved


def _edges(means: Floats, floor: Floats, ceiling: Floats) -> tuple[Floats, Floats]:
    """How far above its mean each interval starts, and ends."""
    rises = np.diff(means, axis=0)
    rises[np.abs(rises) <= _SAME * np.abs(means[1:])] = 0
    before, after, inner = rises[:-1], rises[1:], means[1:-1]
    is_flat, is_turn = (before == 0) | (after == 0) | (inner == 0), before * after < 0
    # A peak's top lies as far above its mean as its edges lie below.
    headroom = np.where(before > 0, ceiling[1:-1] - inner, inner - floor[1:-1])
    room = np.where(is_flat, 0, np.where(is_turn, np.maximum(headroom, 0), np.inf))

    rise, is_crossing = rises[1:-1], inner[:-1] * inner[1:] < 0
    gap = np.abs(rise)
    sides = slice(None, -1), slice(1, None)
    room_before, room_after = (
        np.where(is_crossing, np.minimum(room[side], np.abs(inner[side])), room[side])
        for side in sides
    )
    # One that hardly moves at its other edge takes little of the gap, or it would bend sharply.
    wishes = (
        np.where(is_turn[side], gap, np.minimum(gap, 2 * np.abs(other[side])))
        for side, other in zip(sides, (before, after), strict=True)
    )
    taken = np.minimum(np.maximum(gap * _share(*wishes), gap - room_after), room_before)
    left = np.minimum(gap - taken, room_after)
    return -(np.sign(rise) * left)[:-1], (np.sign(rise) * taken)[1:]


def _share(part: Floats, rest: Floats) -> Floats:
    share: Floats = np.divide(part, part + rest, np.full_like(part, 0.5), where=part + rest > 0)
    return share
