"""The new plant of a hosting-capacity study, and what it may do to the feeder."""

from dataclasses import dataclass
from functools import partial

from cosim.errors import require
from cosim.options.declaration import FINITE, Options, Rule, option, whole
from cosim.options.sampling import sampling_option
from cosim.options.types import Names, PlantKind

plant_option = partial(option, panel="The new plant")


@dataclass(frozen=True, kw_only=True)
class HostingOptions(Options):
    bus: Names | None = plant_option(
        None,
        "A bus at which to try the plant. Give it several times, or give names with commas "
        "between them. Without it, every bus is tried.",
        "NAME",
    )
    three_phase: bool = plant_option(False, "Try only the buses that have three phases.")
    plant: PlantKind = plant_option("pv", "The kind of plant.")
    series: str | None = plant_option(
        None,
        "The series of the history that the plant follows, scaled so that its peak is the plant's "
        "size. Without it, the plant follows the bundled PV or wind, and a load is constant.",
        "NAME",
    )
    power_factor: float = plant_option(
        1.0,
        "The plant's power factor, with OpenDSS's sign. At -0.95 a generator absorbs reactive "
        "power, and at 0.95 a load draws it.",
        "PF",
        Rule(lambda pf: 0.5 <= abs(pf) <= 1, "must be from 0.5 to 1, or from -0.5 to -1"),
    )
    volt_var: bool = plant_option(
        False, "Give the plant the default volt-var curve of IEEE 1547-2018, category B."
    )
    max_kw: float | None = plant_option(
        None,
        "The largest size to try. Without it, that is ten times the feeder's peak demand or the "
        "rating of its main lines.",
        "KW",
        Rule(lambda kw: kw >= 1, "must be at least 1"),
        FINITE,
    )
    hours: int = option(
        0,
        "In how many hours of the history the plant may add or worsen a violation.",
        "N",
        *whole(0, 1_000_000),
    )
    every_hour: bool = option(
        False,
        "Confirm each capacity by running OpenDSS over the whole history. This is much slower.",
    )
    samples: int | None = sampling_option(
        None, "Also find each capacity in this many synthetic years.", "N", *whole(2, 1000)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.volt_var:
            require(abs(self.power_factor) == 1, "Give --power-factor or --volt-var, not both.")
            require(self.plant != "load", "--volt-var is for a PV or wind plant, not for a load.")
