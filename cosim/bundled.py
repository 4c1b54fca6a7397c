"""The feeders and the year of profiles that ship with the package."""

from dataclasses import dataclass
from pathlib import Path

_PACKAGE = Path(__file__).parent
# A wheel holds the data inside the package; a checkout holds it beside.
_DATA = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent

YEAR = _DATA / "profiles" / "year.csv"


@dataclass(frozen=True)
class BundledFeeder:
    name: str
    description: str
    cases: tuple[str, ...] = ("base",)

    @property
    def folder(self) -> Path:
        return _DATA / "feeders" / self.name


FEEDERS = {
    feeder.name: feeder
    for feeder in (
        BundledFeeder(
            "bus23",
            "13.8 kV rural feeder with capacitors, regulators, PV and wind (a reconstruction)",
            ("base", "capacitors", "regulator", "all", "voltvar"),
        ),
        BundledFeeder("ieee13", "IEEE 13 node test feeder: short, loaded and unbalanced"),
        BundledFeeder("bus33", "Baran and Wu's 33-bus feeder, with droop generators for an island"),
        BundledFeeder("uk95", "UK generic 11 kV network of 95 buses, for meter placement"),
        BundledFeeder("ieee30", "IEEE 30-bus transmission case: meshed and balanced"),
        BundledFeeder("ieee118", "IEEE 118-bus transmission case: meshed and balanced"),
    )
}
