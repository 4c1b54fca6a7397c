"""The OPF and the bounded estimator on IEEE 123 as an island, each against its plain kind."""

from typing import Any

import pandas as pd

import cosim
from benchmarks.common import fastest, public_feeder

QUIET: dict[str, Any] = {"quiet": True, "report": False}
BUSES = ["13", "47", "67", "97"]
DROOP = pd.DataFrame({"bus": BUSES}).assign(
    p_droop_pu=0.004, q_droop_pu=0.01, f0_hz=60.2, v0_pu=1.03, s_max_kva=1600
)
METERS = pd.DataFrame({"type": "pmu", "location": BUSES, "error_pct": 0.5})


def run() -> None:
    if (master := public_feeder("ieee123/IEEE123Master.dss")) is None:
        return
    best: dict[str, Any] = {}
    flow, optimum = fastest(
        lambda: cosim.island(master, droop=DROOP, **QUIET),
        lambda: best.update(cosim.island(master, droop=DROOP, optimize=True, **QUIET).summary),
        rounds=2,
    )
    print(
        f"  a power flow {flow:.2f} s; the OPF {optimum / flow:.1f}× that, from "
        f"{best['loss_before_kw']:.1f} to {best['loss_kw']:.1f} kW; "
        f"OpenDSS agrees to {best['opendss_difference_pu']:.0e} pu"
    )
    weighted, bounded = (
        cosim.validate(
            master, droop=DROOP, meters=METERS, days=1, pseudo_band=band, **QUIET
        ).summary
        for band in (None, 15)
    )
    plain, ours = (each["seconds_per_snapshot"]["wls"] for each in (weighted, bounded))
    print(
        f"  a weighted estimate {1000 * plain:.0f} ms; a bounded one {ours / plain:.1f}× that; "
        f"{bounded['methods']['wls']['failed']} of {bounded['snapshots']} failed"
    )
