"""The units that a reading may be given in, and what they come to in kV, kW, A and degrees."""

import re
from dataclasses import replace

import numpy as np

from cosim.arrays import Ints
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import Channel
from cosim.metering.reports import Reports
from cosim.tables.columns import first_rows, numbered

_NONE = ("", "none", "na")
_AMPS = {"a": 1.0, "ka": 1e3}
_DEGREES = {"deg": 1.0, "rad": float(np.degrees(1))}
_FACTORS: dict[str, dict[str, float]] = {
    "v": {"v": 1e-3, "kv": 1.0},
    "p": {"w": 1e-3, "kw": 1.0, "mw": 1e3},
    "q": {"var": 1e-3, "kvar": 1.0, "mvar": 1e3},
    "f": {"hz": 1.0},
    "tap": {"pu": 1.0, "ratio": 1.0},
    "steps": dict.fromkeys(("step", "count", "state", "status"), 1.0),
    "status": dict.fromkeys(("state", "status", "bool", "boolean"), 1.0),
    **dict.fromkeys(("i", "i_re", "i_im"), _AMPS),
    **dict.fromkeys(("v_angle", "i_angle"), _DEGREES),
}
_CHOICES = {
    "v": "V, kV, pu, % or 120V (for a 120 V base)",
    "p": "W, kW or MW",
    "q": "var, kvar or Mvar",
    "f": "Hz",
    "tap": "pu (the ratio) or position (steps from neutral)",
    **dict.fromkeys(("steps", "status"), "no unit"),
    **dict.fromkeys(("i", "i_re", "i_im"), "A or kA"),
    **dict.fromkeys(("v_angle", "i_angle"), "deg or rad"),
}
_SPELLINGS = {
    r"[\s_.,()\[\]/-]": "",
    "kilo": "k",
    "mega": "m",
    "volts?(ac)?|vac": "v",
    "watts?": "w",
    "vars": "var",
    "amp(ere)?s?": "a",
    "degrees?|°": "deg",
    "radians?": "rad",
    "hertz": "hz",
    "perunit": "pu",
    "percent|pct": "%",
    "steps": "step",
    "^(tap)?(pos(ition)?|number)$|^taps?$|^stepfromneutral$": "position",
    "^v?(on)?(base)?120v?(base)?": "120v",
}
_ACROSS = re.compile(r"(v|kv|pu|%|120v)(?:(ll|linetoline)|(l[ng]|lineto(?:neutral|ground)))?")
_IN_BRACKETS = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")
_IN_NAMES = {"p": ("mw", "kw"), "q": ("mvar", "kvar")}
"""The unit that needs converting, and the one that needs none."""
_PER_UNIT = {"pu": 1.0, "%": 100.0, "120v": 120.0}
_LEG_KV, _LEG_ON_A_240_V_BASE = 0.12, 0.24 / 3**0.5


def spelt(unit: str) -> str:
    """One spelling for each unit, from any in lower case. Empty for none."""
    for pattern, plain in _SPELLINGS.items():
        unit = re.sub(pattern, plain, unit)
    return "" if unit in _NONE else unit


def split_heading(heading: str) -> tuple[str, str]:
    """'sub.p [mw]' is 'sub.p' in 'mw'. Brackets that hold no unit are part of the name."""
    match = _IN_BRACKETS.fullmatch(heading)
    unit = spelt(match[2]) if match else ""
    is_unit = _ACROSS.fullmatch(unit) or any(unit in known for known in _FACTORS.values())
    return (match[1], match[2]) if match and is_unit else (heading, "")


def unit_in_name(name: str, kind: str) -> str:
    """As in 'fdr7.mw', or empty. A name's 'v' or 'a' is no unit: it may be a kind or a phase."""
    mega, kilo = _IN_NAMES.get(kind, ("", ""))
    units = [word for word in re.findall("[a-z]+", name) if word in (mega, kilo)]
    return mega if units[-1:] == [mega] else ""  # 'mw_road.kw' is in kW


def conversion(channel: Channel, written: str, metered: MeteredNetwork) -> tuple[float, float]:
    """A factor, and then an offset. A ValueError says why the unit does not fit."""
    kind, unit = channel.kind, spelt(written)
    if not unit:
        return 1.0, 0.0
    if kind == "v" and (match := _ACROSS.fullmatch(unit)):
        return _of_voltage(channel, match[1], bool(match[2]), bool(match[3]), metered), 0.0
    if kind == "tap" and unit in ("position", "step"):
        tap = metered.device(channel.location, channel.terminal)
        if abs(tap.low + tap.high - 2) > tap.step / 10:
            raise ValueError(
                f"the taps of {tap.branch} run from {tap.low:g} to {tap.high:g}, so its neutral "
                f"position is not known. Give the ratio."
            )
        return tap.step, 1.0
    if unit not in _FACTORS[kind]:
        raise ValueError(f"'{written}' is not a unit of {kind}, which takes {_CHOICES[kind]}.")
    return _FACTORS[kind][unit], 0.0


def converted(
    reports: Reports, unit: Ints, units: list[str], metered: MeteredNetwork
) -> tuple[Reports, list[str]]:
    """The reports in kV, kW and so on, and their notes. `unit` indexes `units` for each report."""
    pair = numbered(reports.channel.astype(np.int64) * len(units) + unit)
    found = []
    for first in first_rows(pair):
        try:
            channel = reports.channels[reports.channel[first]]
            found.append(conversion(channel, units[unit[first]], metered))
        except ValueError as error:
            raise reports.error(first, str(error)) from None
    factors, offsets = np.transpose(found)
    if (factors == 1).all():
        return reports, []
    values, notes = reports.values * factors[pair], []
    for code in np.flatnonzero(offsets).tolist():
        rows = np.flatnonzero(pair == code)
        notes += _check_positions(reports, rows, metered)
        values[rows] = np.round(values[rows] + offsets[code], 10)
    is_converted = (factors != 1)[pair]
    if reports.is_converted is not None:
        is_converted |= reports.is_converted
    sigmas = reports.sigmas * factors[pair]
    return replace(reports, values=values, sigmas=sigmas, is_converted=is_converted), notes


def _check_positions(reports: Reports, rows: Ints, metered: MeteredNetwork) -> list[str]:
    """Some tap changers count from 1 at their lowest tap, and only their numbers can show it."""
    channel, positions = reports.channels[reports.channel[rows[0]]], reports.values[rows]
    tap = metered.device(channel.location, channel.terminal)
    most = round((tap.high - 1) / tap.step)
    for row in rows[(np.abs(positions) > most) | (np.abs(positions - positions.round()) > 0.01)]:
        raise reports.error(
            row,
            f"{tap.branch} has no position {reports.values[row]:g}. Positions are whole steps "
            f"from neutral, -{most} to {most}. If your tap changer counts in another way, give "
            f"the ratio in pu.",
        )
    note = (
        f"In {reports.name}, tap positions are read as steps above neutral, and neutral is 0. If "
        f"your tap changer counts from its lowest tap, give the ratios in pu."
    )
    return [] if (positions <= 0).any() else [note]


def _of_voltage(
    channel: Channel, unit: str, says_across: bool, says_to_ground: bool, metered: MeteredNetwork
) -> float:
    is_balanced, span = metered.network.is_balanced, _span(channel, metered)
    if says_across and span == 1 and not is_balanced:
        raise ValueError("the unit says line to line, so the phase must be a pair such as 12.")
    if says_to_ground and span > 1:
        raise ValueError(f"the unit says to ground, but the phase {channel.phase} is line to line.")
    if unit not in _PER_UNIT:
        return _FACTORS["v"][unit] * (3**0.5 if says_to_ground and is_balanced else 1.0)
    base_kv = metered.places.unit(channel)
    nodes = list(metered.network.nodes.at[channel.location].values())
    is_low = np.abs(metered.solved[nodes]).max() < 0.93
    if abs(base_kv / _LEG_ON_A_240_V_BASE - 1) < 0.01 and (is_low or span == 2):
        # OpenDSS divides every base by √3, even that of a 120/240 V service.
        if unit != "120v":
            raise ValueError(
                f"the base of this per-unit value could be 120 V, or the {1000 * base_kv:.0f} V "
                f"that the feeder has at {channel.location}. Give this voltage in V."
            )
        base_kv = _LEG_KV
    return base_kv * span / _PER_UNIT[unit]


def _span(channel: Channel, metered: MeteredNetwork) -> float:
    """Its nominal voltage over that to ground: √3 between phases, and 2 across a split phase."""
    nodes = [node for node, _ in metered.places.terms(channel)[0].voltage]
    if len(nodes) == 1 or metered.service.is_neutral[nodes].any():
        return 1.0
    first, second = metered.solved[nodes]
    return 2.0 if abs(np.angle(first * second.conjugate(), deg=True)) > 170 else float(np.sqrt(3))
