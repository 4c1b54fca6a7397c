"""Days of passing clouds, and a plain OpenDSS time-mode run of them."""

import numpy as np
import pandas as pd

from tests.reference import plain_engine

REGULATED = """\
New Circuit.clouds bus1=src basekv=11 pu=1.01 r1=0.1 x1=0.8 r0=0.1 x0=0.8
New Transformer.reg phases=3 buses=[src head] kvs=[11 11] kvas=[8000 8000] xhl=0.1 %loadloss=0.01
New LineCode.wire nphases=3 units=km r1=0.4 x1=0.35 r0=0.7 x0=1.1 c1=9 c0=5
New Line.one bus1=head bus2=a linecode=wire length=4 units=km
New Line.two bus1=a bus2=b linecode=wire length=5 units=km
New Load.shop bus1=a kv=11 kw=1200 kvar=400 vminpu=0.5 vmaxpu=1.5
New Load.farm bus1=b kv=11 kw=800 kvar=300 vminpu=0.5 vmaxpu=1.5
New PVSystem.sun bus1=b kv=11 pmpp=2000 kva=2200 %cutin=0 %cutout=0 vminpu=0.5 vmaxpu=1.5
New Capacitor.bank bus1=b kv=11 kvar=450
{extra}
Set VoltageBases=[11] NormVminpu=0.99 NormVmaxpu=1.02
CalcVoltageBases
"""
CONTROLS = """\
New RegControl.reg transformer=reg winding=2 bus=b vreg=120 band=2 ptratio=52.92 delay=75 tapdelay=4
New CapControl.bank capacitor=bank element=Line.two type=current ctratio=1
~ onsetting=32 offsetting=18 delay=100 delayoff=40
"""
BATTERY = """\
New Storage.battery bus1=b kv=11 kwrated=400 kva=400 kwhrated=1500 %stored=50
New StorageController.shave element=Line.one modedischarge=peakshave kwtarget=1200
~ modecharge=peakshavelow kwtargetlow=200
"""
VOLT_VAR = """\
New XYCurve.vv npts=6 xarray=[0.5 0.92 0.99 1.01 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
New InvControl.vv mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=0.5
"""


def sunshine(hours, rng, steps_an_hour):
    """From 0 to 1. A cloud lasts some minutes, and takes half a minute to arrive."""
    edges = np.cumsum(rng.exponential(4 / 60, 20 * int(hours[-1] + 2)))
    is_clear = np.searchsorted(edges, hours) % 2
    width = max(steps_an_hour // 120, 1)
    clear = np.convolve(is_clear, np.ones(width) / width, "same")
    return np.maximum(np.sin((hours % 24 - 6) / 12 * np.pi), 0).round(9) * (0.25 + 0.75 * clear)


def cloudy(steps_an_hour=60, days=1, start="2021-06-07", seed=0):
    """A history of the feeder `REGULATED`."""
    rng, hours = np.random.default_rng(seed), np.arange(24 * days * steps_an_hour) / steps_an_hour
    daily = 0.7 + 0.25 * np.sin((hours - 13) / 12 * np.pi)
    shop, farm = (kw * daily * rng.normal(1, 0.02, len(hours)) for kw in (1200, 800))
    columns = {"shop_kw": shop, "shop_kvar": shop * rng.uniform(0.3, 0.35, len(hours))}
    columns |= {"farm_kw": farm, "sun_kw": 2000 * sunshine(hours, rng, steps_an_hour)}
    times = pd.date_range(start, periods=len(hours), freq=f"{3600 // steps_an_hour}s")
    return pd.DataFrame(columns, times)


def plain_steps(master, history, control_mode="time", seconds=None, count=None, mode="yearly"):
    """A row for each step, with each column of the history as a loadshape of OpenDSS's own."""
    dss = plain_engine(master, tolerance=1e-6)
    seconds = seconds or int((history.index[1] - history.index[0]).total_seconds())
    panels = dss.PVsystems.AllNames()
    for name in (column.removesuffix("_kw") for column in history if column.endswith("_kw")):
        kind, kw = "pvsystem" if name in panels else "load", history[f"{name}_kw"].to_numpy()
        dss.Text.Command(f"new loadshape.of_{name} npts={len(kw)} sinterval={seconds}")
        dss.LoadShape.Name(f"of_{name}")
        if kind == "pvsystem":
            dss.PVsystems.Name(name)
            dss.LoadShape.PMult(kw / dss.PVsystems.Pmpp())
        else:
            dss.Loads.Name(name)
            dss.LoadShape.PMult(kw / dss.Loads.kW())
            if f"{name}_kvar" in history:
                dss.LoadShape.QMult(history[f"{name}_kvar"].to_numpy() / dss.Loads.kvar())
        dss.Text.Command(f"{kind}.{name}.yearly=of_{name}")
    dss.Text.Command(f"set mode={mode} stepsize={seconds}s number=1 controlmode={control_mode}")
    rows, voltages = [], []
    for _ in range(count or len(history)):
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        row = {f"tap {each.Name()}": each.TapNumber() for each in dss.RegControls}
        row |= {f"bank {each.Name()}": sum(each.States()) for each in dss.Capacitors}
        for name in dss.Storages.AllNames() if dss.Storages.Count() else ():
            dss.Circuit.SetActiveElement(f"storage.{name}")
            row["battery_kw"] = -dss.CktElement.TotalPowers()[0]
        row["loss_kw"], row["kw"] = dss.Circuit.Losses()[0] / 1000, -dss.Circuit.TotalPower()[0]
        rows.append(row)
        voltages.append(dss.Circuit.AllBusMagPu())
    return pd.DataFrame(rows), np.array(voltages)


def moves(steps, kind):
    return steps.filter(like=kind).diff().abs().sum().sum()


def totals(result):
    [figures] = result.summary["cases"].values()
    return {name: figure["total"] for name, figure in figures.items()}
