"""Cut one long replay into work units, where no step depends on those before it.

The cuts depend on the problem alone, so any number of workers gives the same result.
"""

from math import ceil

from cosim.engines.opendss.memory import carried_over
from cosim.errors import some
from cosim.sampling.history import HOURS
from cosim.simulation.segments import WEEK, Segment, parts, whole_part
from cosim.simulation.units import Case

_NODE_STEPS_A_UNIT = 4_000_000
"""A few seconds of solving."""
_NODES_OF_OVERHEAD = 100
_FEWEST_STEPS = 2_000
"""Each unit compiles the feeder, which costs some hundred steps."""
_MOST_UNITS = 256


def split(case: Case, segments: list[Segment]) -> tuple[list[list[Segment]], str]:
    """The segments of each unit. And a note, if the run is long and has to stay in one piece."""
    circuit, feeds = case.circuit, case.assignment.feeds
    steps = circuit.shapes.steps_an_hour(set(feeds.elements), feeds.shapes, case.steps_an_hour)
    hours = sum(len(each.counted_hours) for each in segments)
    nodes = len(circuit.network.nodes) + _NODES_OF_OVERHEAD
    size = ceil(max(_NODE_STEPS_A_UNIT / nodes / steps, _FEWEST_STEPS / steps, hours / _MOST_UNITS))
    if hours < 2 * size:
        return [segments], ""
    if len(segments) > 1:  # each has a lead-in of its own
        count = ceil(size / HOURS)
        return [segments[first : first + count] for first in range(0, len(segments), count)], ""
    [whole], functions = segments, case.simulation._functions
    if reasons := [
        *carried_over(circuit, feeds.elements),
        *["your controllers"] * bool(functions.controllers),
        *["your indicators"] * bool(functions.indicators),
        *["the day's lead-in"] * bool(len(whole.lead_in)),
    ]:
        return [segments], (
            f"The case {case.name} ran on one core, because these carry their state from one step "
            f"to the next: {some(reasons, 3)}."
        )
    if not (feeds.elements or feeds.shapes) and circuit.shapes.repeat_weekly:
        return [segments], ""  # only its first weeks are solved
    size = WEEK * ceil(size / WEEK) if size >= WEEK else whole_part(size)
    return [[whole.cut(part)] for part in parts(range(hours), size)], ""
