"""OpenDSS solves some of the batch engine's samples again, to check that the two engines agree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.network.equipment import FAILURE_CAUSES, NOT_CONVERGED
from cosim.simulation.accumulator import Accumulator
from cosim.simulation.batch_units import BATCH_SIZE
from cosim.simulation.outcome import Outcome
from cosim.simulation.target import Target
from cosim.streams import Stream

_FIRST_AUDITS = 3
_SHARE_OF_SPREAD, _SHARE_OF_MEAN = 0.25, 0.002
_VOLTAGE_PU = 1e-3
_SHARE_OF_DUTY = 0.02
"""Of the device counts and the inverters' energies, which hang on a relay's edge or a tolerance."""
_DER_ENERGIES = ("der_energy_mwh", "der_injected_mvarh", "der_absorbed_mvarh")


def audited_places(seed: int, block: int, size: int) -> list[int]:
    """Which samples of a block OpenDSS solves again. They are the same in every case."""
    count = min(max(round(size / BATCH_SIZE), 1 if block else _FIRST_AUDITS), size)
    rng = Stream.AUDIT.rng(seed, block)
    return sorted(rng.choice(size, count, replace=False).tolist())


def disagreement(accumulator: Accumulator, latest: Outcome, target: Target, days: int) -> str:
    """How the batch engine fails the audit, or "" if it passes. `days` is a sample's length."""
    if (latest.hourly["failure"] == FAILURE_CAUSES.index(NOT_CONVERGED)).any():
        return "the batch engine did not converge in some hours"
    statistics = {name: accumulator.statistics[f"total.{name}"] for name in accumulator.totals}
    means = {name: abs(float(running.mean)) for name, running in statistics.items()}
    allowed: dict[str, float] = {
        name: _SHARE_OF_SPREAD * float(np.nan_to_num(statistics[name].std_within_seasons))
        + _SHARE_OF_MEAN * means[name]
        + tolerance
        for name, tolerance in target.tolerances.items()
    }
    allowed |= dict.fromkeys(("v_min_pu", "v_max_pu"), _VOLTAGE_PU)
    for name in ("tap_operations", "capacitor_switchings", "failed_hours"):
        allowed[name] = _SHARE_OF_DUTY * means[name] + 365 / days  # and one more in a sample
    output = sum(means[name] for name in _DER_ENERGIES)
    for name in (*_DER_ENERGIES, "der_curtailed_mwh"):
        allowed[name] = _SHARE_OF_DUTY * means[name] + _SHARE_OF_MEAN * output + 1e-6
    for name, most in allowed.items():
        size = float(np.hypot(*np.nan_to_num(statistics[name].correction)))
        if not size <= most:
            return (
                f"the batch engine's {name} differs from OpenDSS's by {size:.3g}, on a mean of "
                f"{means[name]:.3g}"
            )
    return ""


def audit_results(accumulators: Mapping[str, Accumulator]) -> tuple[dict[str, Any], pd.DataFrame]:
    """The figures for the summary, and every pair of totals."""
    rows = [
        (case, sample, name, accumulator.totals[name][sample - 1], value)
        for case, accumulator in accumulators.items()
        for sample, totals in accumulator.audited.items()
        for name, value in totals.items()
    ]
    figures = {
        "samples": list(next(iter(accumulators.values())).audited),
        "cases": {
            case: {
                name: dict(zip(("correction", "std"), map(float, running.correction), strict=True))
                for name in accumulator.totals
                for running in [accumulator.statistics[f"total.{name}"]]
            }
            for case, accumulator in accumulators.items()
        },
    }
    return figures, pd.DataFrame(rows, columns=["case", "sample", "indicator", "batch", "opendss"])
