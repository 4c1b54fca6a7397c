"""The droop laws hold at any frequency and voltage, but no real island runs far from nominal."""

import numpy as np

from cosim.arrays import Floats
from cosim.errors import StudyError
from cosim.microgrid.droop import Droop
from cosim.microgrid.generators import Outputs

_FAR_FREQUENCY_PU = 0.02
_ABSURD_FREQUENCY_PU = 0.1
_ABSURD_VOLTAGE_PU = 0.3
_STEEP_DROP_PU = 0.1
_PERCENT_FROM = 0.5
"""No machine has a droop of 50 %, so a number this large was probably typed in percent."""


class ImplausibleError(StudyError):
    """The droop laws are met, at a frequency or voltage at which no island could run."""


def require_plausible(droop: Droop, outputs: Outputs) -> None:
    p, q, v, (f, *_) = outputs
    if abs(f - 1) > _ABSURD_FREQUENCY_PU:
        raise ImplausibleError(
            f"The island would run at {f * droop.nominal_hz:.1f} Hz, which is more than "
            f"{100 * _ABSURD_FREQUENCY_PU:g} % from the nominal {droop.nominal_hz:g} Hz. "
            f"{_frequency_cause(droop, p, f)}"
        )
    worst = int(np.abs(v - 1).argmax())
    if abs(v[worst] - 1) > _ABSURD_VOLTAGE_PU:
        cause = steep_q_droop(droop, q) or "Check v0_pu and the kvar limits."
        raise ImplausibleError(
            f"The generator at {droop.buses[worst]} would run at {v[worst]:.2f} pu, which is more "
            f"than {100 * _ABSURD_VOLTAGE_PU:g} % from nominal. {cause}"
        )


def frequency_notes(droop: Droop, outputs: Outputs) -> list[str]:
    """For a frequency that is possible, but far from nominal."""
    f = outputs.f[0]
    if abs(f - 1) <= _FAR_FREQUENCY_PU:
        return []
    return [
        f"The island runs at {f * droop.nominal_hz:.2f} Hz, which is {100 * abs(f - 1):.1f} % from "
        f"the nominal {droop.nominal_hz:g} Hz. Protection may trip at this frequency. "
        f"{_frequency_cause(droop, outputs.p, f)}"
    ]


def steep_q_droop(droop: Droop, q: Floats) -> str:
    """Names the Q droop, if sharing this much reactive power moves the voltage far."""
    if _voltage_drop_pu(droop, q) < _STEEP_DROP_PU:
        return ""
    return _probably_meant(droop, "q_droop_pu", droop.q_slope, q)


def collapses_voltage(droop: Droop, q: Floats) -> bool:
    """Whether the Q droops can share this much reactive power only at an absurd voltage."""
    return _voltage_drop_pu(droop, q) > _ABSURD_VOLTAGE_PU


def _voltage_drop_pu(droop: Droop, q: Floats) -> float:
    return float(abs(q.sum()) / (1 / droop.q_slope).sum())


def _frequency_cause(droop: Droop, p: Floats, f: float) -> str:
    if (droop.p_slope * p).max() < abs(f - 1) / 2:
        return "Check f0_hz, the frequency at no load."
    return _probably_meant(droop, "p_droop_pu", droop.p_slope, p)


def _probably_meant(droop: Droop, column: str, slopes: Floats, powers: Floats) -> str:
    """Data sheets give a droop in percent, and on the machine's own rating."""
    at = int(np.abs(slopes * powers).argmax())
    slope, rating_mva = slopes[at], droop.s_max[at]
    share = slope / 100 if slope >= _PERCENT_FROM else slope
    given = f"Droops are per unit on 1 MVA, and {column} is {slope:g} at bus {droop.buses[at]}."
    meant = f"If you mean {100 * share:g} % on"
    if np.isfinite(rating_mva) and share / rating_mva < slope:
        return f"{given} {meant} its {rating_mva:g} MVA, write {share / rating_mva:.3g}."
    if share < slope:
        return f"{given} If you mean {slope:g} %, write {share:g} divided by the rating in MVA."
    if np.isfinite(rating_mva):
        return f"{given} Use a smaller droop, or shed load."
    return f"{given} {meant} the generator's own rating, divide it by that rating in MVA."
