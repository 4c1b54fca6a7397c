"""Derive `year.csv` from the SimBench database. See README.md beside this file.

pip install simbench
python profiles/make_profiles.py
"""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

DATASET = "networks/1-complete_data-mixed-all-0-sw"
PEAK_KW = 1000
LOADS = [
    *("BL-H", "G0-A", "G0-M", "G2-A", "G3-A", "G3-H", "G3-M", "G4-B", "G4-M", "G5-A", "G6-A"),
    *("L0-A", "L1-A", "L2-A", "L2-M", "WB-H"),
    *("lv_rural1", "lv_rural2", "lv_rural3", "lv_semiurb4", "lv_semiurb5", "lv_urban6"),
]
GENERATION = {"pv": "PV3", "wind": "WP4"}


def read(name: str) -> pd.DataFrame:
    package = find_spec("simbench")
    if package is None or package.origin is None:
        raise SystemExit("This script needs the simbench package: pip install simbench")
    return pd.read_csv(Path(package.origin).parent / DATASET / name, sep=";")


def hourly(name: str) -> pd.DataFrame:
    """Hourly means on the wall clock, which in March skips an hour and in October repeats one."""
    quarters = read(name)
    clock = pd.to_datetime(quarters.pop("time"), format="%d.%m.%Y %H:%M")
    return quarters.groupby(clock.dt.floor("h")).mean().asfreq("h").interpolate()


def main() -> None:
    loads, generation = hourly("LoadProfile.csv"), hourly("RESProfile.csv")
    # SimBench gives P and Q as multipliers of two ratings; their ratio restores the power factor.
    rated = read("Load.csv").groupby("profile")[["pLoad", "qLoad"]].sum()
    kvar_per_kw = rated["qLoad"] / rated["pLoad"]
    year = {}
    for profile in LOADS:
        name, active = profile.lower().replace("-", "_"), loads[f"{profile}_pload"]
        scale = PEAK_KW / active.max()
        year[f"{name}_kw"] = scale * active
        year[f"{name}_kvar"] = scale * loads[f"{profile}_qload"] * kvar_per_kw[profile]
    for name, profile in GENERATION.items():
        year[f"{name}_kw"] = PEAK_KW * generation[profile] / generation[profile].max()
    table = pd.DataFrame(year).round().astype(int)
    table.to_csv(
        Path(__file__).with_name("year.csv"), date_format="%Y-%m-%d %H:%M", lineterminator="\n"
    )


if __name__ == "__main__":
    main()
