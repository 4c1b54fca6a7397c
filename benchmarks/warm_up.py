"""The first call of each compiled part against the second. It also fills numba's cache."""

from functools import partial

import cosim
from benchmarks.common import fastest


def run() -> None:
    for label, call in (
        ("validate", partial(cosim.validate, days=2)),
        ("assess --engine batch", partial(cosim.assess, samples=32, engine="batch")),
        ("hosting-capacity", partial(cosim.hosting_capacity, bus="15")),
    ):
        task = partial(call, "bus23", case="base", jobs=1)
        first, second = fastest(task, task, rounds=1)
        print(f"  {label}: the first call takes {first:.0f} s, and the second {second:.1f} s")
