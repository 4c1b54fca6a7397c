"""The values that an indicator can take."""

from math import inf

# A battery loses energy, and a feeder may export all the time.
_SIGNED = ("der_energy_mwh", "energy_mwh", "peak_demand_kw")


def bounds(indicator: str, hours_a_year: float) -> tuple[float, float]:
    """What a total or a table's column cannot lie beyond."""
    is_duration = indicator.endswith("_hours") or indicator.startswith("hours_")
    return -inf if indicator in _SIGNED else 0.0, hours_a_year if is_duration else inf
