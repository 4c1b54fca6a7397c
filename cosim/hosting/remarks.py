"""What a reader of the capacities should know about them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from cosim.engines.opendss.ratings import rating_notes
from cosim.errors import counted, some
from cosim.hosting.baseline import Baseline
from cosim.hosting.places import KINDS, NO_LIMIT
from cosim.hosting.scenario import Scenario
from cosim.simulation.units import Case


def remarks(scenario: Scenario, baseline: Baseline, rows: pd.DataFrame) -> Iterator[str]:
    name = scenario.case.name
    if failed := np.count_nonzero(~baseline.course.is_solved):
        year = "the history" if scenario.is_history else f"sample {scenario.segment.number}"
        yield (
            f"In the case {name}, {counted(int(failed), 'hour')} of {year} had no solution even "
            f"without a plant. Such hours are not checked, so the capacities may be too high."
        )
    if not scenario.is_history:
        return
    if len(unsolved := rows[~rows["limited_by"].isin([*KINDS, NO_LIMIT])]):
        yield (
            f"In the case {name}, OpenDSS found no solution with a larger plant at "
            f"{some(unsolved['bus'].tolist())}. That is counted as the limit. A real plant may be "
            f"larger, if the cause is only numerical."
        )


def on_ratings(cases: Iterable[Case], buses: pd.DataFrame) -> Iterator[str]:
    """Cases whose lines are rated alike share one note."""
    alike = defaultdict(list)
    for case in cases:
        lines = (each for each in case.circuit.network.branches.items if each.kind == "line")
        alike[tuple((each.name, each.rated_amps[0]) for each in lines)].append(case)
    for group in alike.values():
        rows = buses[buses["case"].isin([case.name for case in group])]
        overloaded = dict.fromkeys(rows.loc[rows["limited_by"] == "overload", "limited_at"])
        yield from rating_notes(group[0].circuit.script, group[0].circuit.network, overloaded)
