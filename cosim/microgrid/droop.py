"""The droop table: each generator gives P = (f0 − f) / sp and Q = (V0 − V) / sq, within limits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.metering.places import Places
from cosim.network.model import BASE_KVA
from cosim.tables.table import Table

REQUIRED = ("bus", "p_droop_pu", "q_droop_pu", "f0_hz", "v0_pu")
OPTIONAL = ("s_max_kva", "q_min_kvar", "q_max_kvar")


@dataclass(frozen=True, eq=False)
class Droop:
    """Per unit, on 1 MVA and the nominal frequency. A limit that is not given is infinite."""

    buses: tuple[str, ...]
    nominal_hz: float
    p_slope: Floats
    q_slope: Floats
    f0: Floats
    v0: Floats
    s_max: Floats
    q_min: Floats
    q_max: Floats

    @property
    def elements(self) -> list[str]:
        return [f"vsource.droop_{bus}" for bus in self.buses]

    def table(self) -> pd.DataFrame:
        """In the form that `read_droop` takes."""
        limits = BASE_KVA * np.array([self.s_max, self.q_min, self.q_max])
        columns = (self.buses, self.p_slope, self.q_slope, self.f0 * self.nominal_hz, self.v0)
        given = np.where(np.isfinite(limits), limits, np.nan)
        return pd.DataFrame(dict(zip(REQUIRED + OPTIONAL, (*columns, *given), strict=True)))


def read_droop(table: Table, places: Places, nominal_hz: float) -> Droop:
    buses = table.text("bus")
    for row, bus in enumerate(buses):
        try:
            phases = set(places.network.nodes.at[places.bus(bus)])
        except ValueError as error:
            raise table.error(row, str(error)) from None
        if not phases >= {1, 2, 3}:
            raise table.error(row, f"a droop generator needs three phases, but {bus} has fewer.")
        if bus in buses[:row]:
            raise table.error(row, f"{bus} already has a generator. Combine the two in one row.")
    p_slope, q_slope, f0_hz, v0 = (table.numbers(name) for name in REQUIRED[1:])
    s_max, q_min, q_max = (
        np.nan_to_num(table.numbers(name) / BASE_KVA, nan=unlimited, posinf=np.inf, neginf=-np.inf)
        for name, unlimited in zip(OPTIONAL, (np.inf, -np.inf, np.inf), strict=True)
    )
    for is_valid, rule in (
        *((~np.isnan(table.numbers(name)), f"{name} has no value") for name in REQUIRED[1:]),
        ((p_slope > 0) & (q_slope > 0), "p_droop_pu and q_droop_pu must both be above 0"),
        (
            np.abs(f0_hz / nominal_hz - 1) < 0.1,
            f"f0_hz must be near the feeder's {nominal_hz:g} Hz",
        ),
        (np.abs(v0 - 1) < 0.5, "v0_pu must be near 1, because it is in per unit"),
        (s_max > 0, "s_max_kva must be above 0"),
        (q_min < q_max, "q_min_kvar must be below q_max_kvar"),
    ):
        for row in np.flatnonzero(~is_valid).tolist():
            raise table.error(row, rule + ".")
    return Droop(
        tuple(buses), nominal_hz, p_slope, q_slope, f0_hz / nominal_hz, v0, s_max, q_min, q_max
    )
