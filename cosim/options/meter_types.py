"""The types of meter. Plans, placements, options and maps all read this table."""

from typing import Literal, NamedTuple, TypeAlias

MeterTypeName: TypeAlias = Literal["pmu", "voltage", "flow", "injection", "current"]


class MeterType(NamedTuple):
    kinds: tuple[str, ...]
    """What it reads on each phase."""
    site: Literal["bus", "injection", "branch"]
    """Where a placement may put it. An injection is a bus with a load or a generator."""
    symbol: str
    """Its Matplotlib marker on a map."""
    cost: float = 1.0
    branch_kinds: tuple[str, ...] = ()
    """What it also reads on each branch at its bus."""
    reads_frequency: bool = False


METER_TYPES: dict[str, MeterType] = {
    "pmu": MeterType(("v", "v_angle"), "bus", "D", 3.0, ("i_re", "i_im"), reads_frequency=True),
    "voltage": MeterType(("v",), "bus", "o"),
    "flow": MeterType(("p", "q"), "branch", ">"),
    "injection": MeterType(("p", "q"), "injection", "s"),
    "current": MeterType(("i",), "branch", "^"),
}
