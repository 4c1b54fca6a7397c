"""What a user's functions add to an hour of IEEE 123, through the public calls."""

from collections import deque
from functools import partial

import cosim
from benchmarks.common import fastest, public_feeder, verdict

HOURS = 8784


def do_nothing(step: cosim.Step) -> None:
    pass


def lowest_voltage(step: cosim.Step) -> float:
    return float(step.v_pu.min())


def run() -> None:
    if not (master := public_feeder("ieee123/IEEE123Master.dss")):
        return
    feeder = cosim.Feeder(master)
    replay, year = partial(cosim.replay, feeder, jobs=1, quiet=True), cosim.Sampler(feeder).history
    plain, idle, watched, looped = fastest(
        replay,
        partial(replay, controllers=[do_nothing]),
        partial(replay, indicators={"lowest": lowest_voltage}),
        lambda: deque(cosim.Simulation(feeder).run(year), maxlen=1),
        rounds=3,
    )
    print(
        f"  replay takes {1e6 * plain / HOURS:.0f} µs an hour; with a controller that does nothing "
        f"{idle / plain:.2f}× {verdict(idle <= 1.5 * plain, '1.5')}; with an indicator of the "
        f"voltages {watched / plain:.2f}×; a loop over Simulation.run {looped / plain:.2f}×"
    )
