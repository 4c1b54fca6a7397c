"""Whether the estimator is right, and knows how right, against a plain OpenDSS loop."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cosim
from benchmarks.common import public_feeder, verdict
from cosim.bundled import FEEDERS
from tests.plain_meters import PlainFeeder, held_out, off_their_ratings, record, regression_rmse

TAP = 0.00625
IEEE13 = FEEDERS["ieee13"].folder / "master.dss"
QUIET: dict[str, Any] = {"quiet": True}


def run() -> None:
    feeders = {"ieee13": (IEEE13, "650", "line.650632", ["rg60"])}
    if master := public_feeder("ieee34/ieee34Mod1.dss"):
        feeders["IEEE 34"] = master, "800", "line.l1", ["814r", "852r"]
    if master := public_feeder("ieee123/IEEE123Master.dss"):
        feeders["IEEE 123"] = master, "150", "line.l115", ["150r", "9r", "25r", "160r"]
    for name, (master, bus, line, behind) in feeders.items():
        unknown_taps(name, master, [("voltage", bus, 1), ("flow", line, 2)], behind)
    open_devices()
    promises()
    if master := public_feeder("iowa240/Master.dss"):
        real_weeks(master, Path(os.environ["COSIM_PUBLIC_DATA"], "data/iowa_feeders_ab.parquet"))


def unknown_taps(name: str, master: Path, head: list[Any], behind: list[str]) -> None:
    """From ratings, with no setting reported."""
    for buses in ([], behind):
        feeder, meters = PlainFeeder(master), head + [("voltage", bus, 1) for bus in buses]
        truth = record(feeder, off_their_ratings(feeder, 48), meters, source_sigma=0.003)
        for method in ("wls", "wls-lnr", "mcc"):
            result = cosim.estimate(master, truth.meters_alone, method=method, **QUIET)
            near = np.mean(truth.setting_errors(result, "tap").abs().to_numpy() < 1.5 * TAP)
            coverage = truth.coverage(result)
            print(
                f"  {name}, {len(meters)} meters, {method}: error {truth.rmse(result):.4f} pu, "
                f"coverage {coverage:.3f} {verdict(coverage >= 0.88, '0.88')}, taps within a step "
                f"{near:.3f} {verdict(near >= 0.9, '0.9') if buses else ''}"
            )


def open_devices() -> None:
    """ieee13 from ratings, with no setting reported."""
    head = [("voltage", "650", 1), ("flow", "line.650632", 2)]
    for element, meter in (
        ("line.671692", ("voltage", "675", 1)),
        ("line.671692", ("flow", "line.692675", 2)),
        ("capacitor.cap1", ("flow", "line.692675", 2)),
        ("capacitor.cap2", ("flow", "line.684611", 2)),
    ):
        shares = []
        for edits in ([f"open {element} 1"], []):
            feeder = PlainFeeder(IEEE13, *edits)
            truth = record(feeder, off_their_ratings(feeder, 120), [*head, meter])
            settings = cosim.estimate(IEEE13, truth.meters_alone, **QUIET).settings
            opened = settings[settings["value"] == 0]
            opened = opened[opened["element"] == element] if edits else opened
            shares.append(opened["time"].nunique() / len(truth.v_pu))
        print(
            f"  {element} by the {meter[0]} at {meter[1]}: found {shares[0]:.3f} "
            f"{verdict(shares[0] >= 0.95, '0.95')}, falsely {shares[1]:.3f} "
            f"{verdict(shares[1] < 0.01, '0.01')}"
        )


def promises() -> None:
    """Plans for magnitudes within 0.6 %, on hours of the bundled year with no setting reported."""
    for name, bus in (("bus23", "1"), ("ieee13", "650")):
        master = FEEDERS[name].folder / "master.dss"
        installed = pd.DataFrame({"type": ["voltage"], "location": bus, "error_pct": 1})
        history = cosim.Sampler(name).history.iloc[::17]
        loads = pd.DataFrame(
            {
                column[len("load.") : -3]: history[column] + 1j * history[column[:-2] + "kvar"]
                for column in history
                if column.endswith("_kw")
            }
        )
        for source in ("ratings", "history"):
            plan = cosim.place_meters(
                name,
                meters=installed,
                v_error=0.6,
                angle_floor=180,
                meter_type=["voltage", "flow"],
                pseudo_from=source,
                check_draws=0,
                **QUIET,
            )
            meters = plan.meters[["type", "location", "error_pct"]].to_numpy().tolist()
            truth = record(PlainFeeder(master), loads, meters)
            result = cosim.estimate(name, truth.meters_alone, pseudo_from=source, **QUIET)
            kept = (truth.errors(result).abs() / truth.v_pu <= 0.006).mean().min()
            promised = plan.summary["probability_min"]
            print(
                f"  {name} from {source}, {len(meters)} meters: promised {promised:.3f}, worst "
                f"node {kept:.3f} {verdict(kept >= promised - 0.02, 'within 0.02')}"
            )


def real_weeks(master: Path, history: Path) -> None:
    """Every fourth week is held out. The three feeder heads and their bus are metered."""
    year = pd.read_parquet(history).set_index("time")
    names = [name.removesuffix("_kw") for name in year if name.endswith("_kw")]
    kva = pd.DataFrame({name: year[f"{name}_kw"] + 1j * year[f"{name}_kvar"] for name in names})
    is_held = np.arange(len(year)) // 168 % 4 == 1
    is_run = np.arange(len(year)) % np.where(is_held, 11, 5) == 0
    flows = [("flow", f"line.cb_{number}01", 2) for number in (1, 2, 3)]
    for title, error_pct, wander, options in (
        ("known source", 1, 0, {"known_source": True}),
        ("voltage to 0.05 %", 0.05, 0.005, {}),
        ("voltage to 1 %", 1, 0.005, {}),
    ):
        meters = [("voltage", "bus1", error_pct), *flows]
        past, truth = held_out(
            PlainFeeder(master), kva[is_run], is_held[is_run], meters, source_sigma=wander
        )
        result = cosim.estimate(master, truth.readings, history=year[~is_held], **options, **QUIET)
        ratio, coverage = truth.rmse(result) / regression_rmse(past, truth), truth.coverage(result)
        unlikely = (result.snapshots["p_value"] < 0.01).mean()
        driven = truth.coverage(result, truth.errors(result).columns.str.contains("bus[12]"))
        print(
            f"  iowa240, {title}: error {truth.rmse(result):.5f} pu, {ratio:.2f} of a regression's "
            f"{verdict(ratio <= 1.05, '1.05')}; coverage {coverage:.3f} "
            f"{verdict(0.92 <= coverage <= 0.98, '0.92 to 0.98')}, {driven:.3f} where there is a "
            f"history; p < 0.01 in {unlikely:.3f} {verdict(unlikely < 0.1, '0.1')}"
        )
