"""Say how well the heads were matched, and what was assumed on the way."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats
from cosim.engines.opendss.circuit import Circuit
from cosim.errors import InputError, counted, some
from cosim.sampling.allocation import PROMISED, Allocation
from cosim.sampling.assignment_table import AMPS, KW
from cosim.sampling.downstream import Downstream
from cosim.sampling.heads import Meter, has_own_course
from cosim.sampling.history import time_stamps
from cosim.sampling.plausibility import OUT_OF_SCALE

_USUAL_LEVELS = (0.1, 3.0)


def require_in_scale(
    circuit: Circuit, meters: Sequence[Meter], capacities_kw: dict[str, float]
) -> None:
    """Ratings may be placeholders, so a series is refused only if the lines cannot carry it."""
    for meter in meters:
        head, peak = meter.head, float(np.median(np.abs(meter.readings.real)))
        kva = peak * _base_kv(circuit, head) if meter.unit == AMPS else peak
        rating = sum(abs(each.kw) for each in circuit.elements if each.bus in head.buses)
        capacity = max((capacities_kw.get(bus, 0) for bus in head.buses), default=0)
        if kva > OUT_OF_SCALE * rating > 0 and kva > capacity:
            raise InputError(
                f"Is the series '{meter.series[0]}' in {meter.unit}? It is typically {peak:,.0f}, "
                f"but all that is behind {head.element} is rated {rating:,.0f} kW, and the lines "
                f"cannot carry it. Put the unit in its heading, or check its scale in --assign. "
                f"The scale is applied after MW are converted to kW."
            )


def allocation_notes(
    allocation: Allocation, circuit: Circuit, case: str | None, driven: Collection[str]
) -> Iterator[str]:
    """`case` is named where there are several. `driven` elements have series of their own."""
    times = time_stamps(allocation.demand.days)
    for head in dict.fromkeys(meter.head for meter in allocation.meters):
        own = [number for number, meter in enumerate(allocation.meters) if meter.head is head]
        yield from _sharing(allocation, circuit, own, times)
        yield from _match(allocation, own, times)
    if case:
        yield f"Demand is allocated in the case {case}, and every case gets those same loads."
    behind = frozenset().union(*(meter.head.buses for meter in allocation.meters))
    kept = [each for each in circuit.elements if each.bus in behind and each.name not in driven]
    if lost := [e.name for e in kept if e.name in allocation.links and has_own_course(e)]:
        yield (
            f"No other load can take the head's series, so it replaces the shape or the fixed "
            f"status of {some(lost, 3)}. To keep a load as it is, give it an empty series with "
            f"--assign."
        )
    steady = [e for e in kept if e.kind != "load" and e.kw and not (e.shape and e.shape.varies)]
    if steady:
        yield (
            f"With no series, {some([each.name for each in steady], 3)} would give "
            f"{sum(each.kw for each in steady):,.0f} kW day and night, so the allocated loads are "
            f"too high by whatever was not really generated. Give each a series with --assign, or "
            f"disable it in a case."
        )


def _sharing(
    allocation: Allocation, circuit: Circuit, own: Sequence[int], times: pd.DatetimeIndex
) -> Iterator[str]:
    meters = [allocation.meters[number] for number in own]
    head = meters[0].head
    columns = [n for n, group in enumerate(allocation.groups) if own[0] in group.meters]
    groups = [allocation.groups[column] for column in columns]
    kw, ratings = (
        allocation.demand.power.real.reshape(len(times), -1)[:, columns],
        [g.kw for g in groups],
    )
    level = kw.sum(axis=1).max() / sum(ratings)
    units = " and ".join(dict.fromkeys(meter.unit for meter in meters))
    if AMPS in {meter.unit for meter in meters}:
        units += f" at {3**0.5 * _base_kv(circuit, head):.3g} kV"
        units += ", as the mean of the phases" * (not meters[0].phase and len(head.phases) > 1)
    series = some([name for meter in meters for name in meter.series])
    yield (
        f"The series {series} ({units}) at {head.element} is shared by "
        f"{counted(sum(len(group.loads) for group in groups), 'load')}, which peak at "
        f"{100 * level:z,.0f} % of their rating."
        + " Check its unit, its scale and where it was measured."
        * (not _USUAL_LEVELS[0] < level < _USUAL_LEVELS[1])
    )
    if meters[0].phase and len(meters) < len(head.phases):
        yield f"The phases of {head.element} that have no series follow those that have one."
    is_dead = np.all([meter.readings == 0 for meter in meters], axis=0)
    if is_dead.any():
        yield (
            f"{head.element} reads exactly 0 in {_hours(is_dead, times)}, which is taken as its "
            f"demand. If that is an outage or a meter fault, empty those cells so that cosim "
            f"fills them."
        )
    levels = kw / ratings
    if (highest := levels.max()) > _USUAL_LEVELS[1] * max(level, 1e-9) and len(groups) > 1:
        names = [load.name for load in groups[int(levels.max(axis=0).argmax())].loads]
        yield (
            f"To match the phases of {head.element}, {some(names, 3)} must reach "
            f"{100 * highest:,.0f} % of the rating. Check the phases of the series and the loads."
        )
    if (levels < 0).all():
        yield f"If {series} is positive towards the source, give it a scale of -1."
    if (is_negative := (levels < -1e-3).any(axis=1)).any():
        yield (
            f"Loads behind {head.element} are negative in {_hours(is_negative, times)}. The head "
            f"then reads less than the other elements and the losses need. Look for an outage, a "
            f"wrong sign or phase, or generation that the model lacks."
        )


def _match(allocation: Allocation, own: Sequence[int], times: pd.DatetimeIndex) -> Iterator[str]:
    meters = allocation.meters
    name = meters[own[0]].head.element
    readings = np.flatnonzero(np.isin(allocation.meter_of, own))
    errors = np.abs(allocation.errors[:, readings])
    is_failed, is_missed = np.isnan(errors).any(axis=1), (errors > PROMISED).any(axis=1)
    if (is_matched := ~(is_failed | is_missed)).any():
        share = "all " if is_matched.all() else f"{is_matched.sum():,} of "
        yield (
            f"In a power flow with the controls acting, {name} is within "
            f"{_percent(errors[is_matched])} % of its series in {share}{len(times):,} hours."
        )
    if is_missed.any():
        hour, column = np.unravel_index(np.nanargmax(errors), errors.shape)
        reading = readings[column]
        meter = meters[allocation.meter_of[reading]]
        causes = ["A bank or a tap may switch at just that demand."]
        if len(own) > 1:
            causes.append("The loads may not allow that unbalance.")
        if meter.unit != KW:
            causes.append("Capacitors and other elements may draw more than the series reads.")
        yield (
            f"{name} misses its series by over {100 * PROMISED:g} % in {_hours(is_missed, times)}. "
            f"The worst is {100 * allocation.errors[hour, reading]:+,.1f} % of the "
            f"{meter.unit if reading < len(meters) else 'kvar'} of {meter.label}, at "
            f"{times[int(hour)]:%Y-%m-%d %H:%M}. {' '.join(reversed(causes))}"
        )
    if is_failed.any():
        yield (
            f"At the demand in the series of {name}, the power flow does not converge or the "
            f"controls do not settle in {_hours(is_failed, times)}."
        )
    if (is_ambiguous := allocation.is_ambiguous[:, own].any(axis=1)).any():
        yield (
            f"Amps and kVA have no sign, and two demands would fit {name} in "
            f"{_hours(is_ambiguous, times)}. cosim takes the one that is nearer to the demand of "
            f"the hours before. A series in kW would remove this doubt."
        )


def _hours(is_so: Bools | np.bool_, times: pd.DatetimeIndex) -> str:
    which = times[np.flatnonzero(is_so)].strftime("%Y-%m-%d %H:%M")
    return f"{counted(len(which), 'hour')} ({some(which, 3)})"


def _percent(errors: Floats) -> str:
    """Rounded up, for it is a bound."""
    return f"{max(np.ceil(1e4 * errors.max()), 1) / 100:g}"


def _base_kv(circuit: Circuit, head: Downstream) -> float:
    return float(circuit.network.nodes.base_kv[head.nodes[head.terminal].max()])
