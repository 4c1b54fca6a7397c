"""Say wherever a run of a feeder with its series departs from OpenDSS's own."""

from collections.abc import Iterator

import numpy as np

from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.delays import is_time_driven, longest_delay_s
from cosim.engines.opendss.shapes import DUTY
from cosim.engines.opendss.solving import CONTROLS_OFF, MADE_STATIC
from cosim.errors import InputError, some
from cosim.options.timing import step_length
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import History
from cosim.tables.inputs import Inputs


def departures(circuit: Circuit, assignment: Assignment, history: History) -> Iterator[str]:
    elements = {element.name: element for element in circuit.elements}
    peaks = np.abs(history.power.real).max(axis=(0, 1))
    if history.detail:
        peaks = np.abs(history.detail.bounds[:, ::2]).max(axis=0)
    settling = "" if history.detail else ", with controls settling in each step"
    driven = {
        link.element: (elements[link.element], abs(link.scale) * peaks[column], link.scale)
        for link, column in zip(assignment.links, assignment.columns, strict=True)
        if not link.is_own
    }
    if driven and circuit.is_frozen:
        raise InputError(
            f"{circuit.script.name} sets LoadModel=Admittance, so no series can drive "
            f"{some(driven, 3)}. Set LoadModel=PowerFlow; for constant impedances, give the loads "
            f"model=2."
        )
    if dispatched := [name for name, (each, *_) in driven.items() if each.is_dispatched]:
        raise InputError(
            f"{circuit.script.name}: a GenDispatcher and a series would both set the power of "
            f"{some(dispatched, 3)}. Give it an empty series with --assign, or disable the "
            f"dispatcher in a case."
        )
    beyond = [each for each, peak, _ in driven.values() if peak > 1.001 * each.panel_limit_kw]
    ignored = {name: kind for name, kind in circuit.shapes.ignored.items() if name not in driven}
    on_duty = circuit.shapes.followed.keys() - circuit.shapes.daily - driven.keys()
    findings = {
        f"The feeder has no yearly shape, so OpenDSS's duty mode is run{settling}. "
        "It repeats the duty shape of": (sorted(on_duty) if circuit.shapes.mode == DUTY else []),
        "A series is the inverter's output, so cut-in powers and efficiency and temperature curves "
        "are not applied to": [name for name, (each, *_) in driven.items() if each.has_conversion],
        "For these PV systems, the series exceeds Pmpp and only the inverter's kVA limits it:": [
            each.name for each in beyond if not each.keeps_panel_limit
        ],
        "For these PV systems, the series exceeds %Pmpp of Pmpp and the excess is curtailed:": [
            each.name for each in beyond if each.keeps_panel_limit
        ],
        "The OpenDSS model sets the kvar of these elements, so a series sets only their kW:": [
            name
            for name, (each, *_) in driven.items()
            if each.sets_own_kvar and each.kind != "pvsystem"
        ],
        "A series that is scaled to a rating of 0 kW gives nothing. Use --assign to give a scale "
        "for": [name for name, (each, _, scale) in driven.items() if not (scale or each.kw)],
        **{
            f"OpenDSS's {circuit.shapes.mode} mode does not follow the {kind} shape of": [
                name for name in ignored if ignored[name] == kind
            ]
            for kind in ("duty", "daily")
        },
    }
    yield from (f"{finding} {some(names, 3)}." for finding, names in findings.items() if names)


def interpolation_notes(history: History, assignment: Assignment, steps: int) -> Iterator[str]:
    if history.detail:
        counts = history.detail.values_an_hour[::2]
        links = zip(assignment.links, assignment.columns, strict=True)
        if coarse := {link.series: 0 for link, n in links if counts[n] < steps and not link.is_own}:
            yield (
                f"These series have longer steps than the run, so they are interpolated with their "
                f"energy kept: {some(coarse, 3)}. Interpolation adds no clouds or other fast "
                f"changes, so tap operations and voltage steps are understated."
            )


def steps_solved(circuit: Circuit, assignment: Assignment, asked: int) -> int:
    """In an hour. Below an hour, they meet every point of the feeder's own shapes."""
    if asked == 1:
        return 1
    return circuit.shapes.steps_an_hour(set(assignment.feeds.elements), (), asked)


def note_time_steps(inputs: Inputs, circuit: Circuit, assignment: Assignment, asked: int) -> None:
    """At a resolution of so many steps an hour."""
    if asked == 1:
        inputs.note(*_hourly_steps(circuit, assignment))
        return
    steps, engine = steps_solved(circuit, assignment, asked), circuit.engine
    opening = f"In steps of {step_length(steps)}"
    if is_time_driven(engine, steps):
        inputs.withdraw(MADE_STATIC)
        inputs.note(f"{opening}, controls act after their delays: the control mode is time.")
    elif engine.Solution.ControlMode() != CONTROLS_OFF:
        delay = f", longer than their delays of up to {longest_delay_s(engine):g} s"
        inputs.note(
            f"{opening}{delay * bool(longest_delay_s(engine))}, controls settle within each step: "
            f"the control mode is static."
        )
    shapes, fed = circuit.shapes.on_the_clock(set(assignment.feeds.elements), ()), assignment.shapes
    coarse = [each.name for each in shapes if each.interval_h * steps > 1.01]
    findings = {
        f"Each {step_length(asked)} is solved in {steps // asked} steps, to follow these shapes": [
            each.name for each in shapes if each.step_h * asked < 0.99
        ],
        "These shapes have finer steps, but are read once a second": [
            each.name for each in shapes if each.step_h * steps < 0.99
        ],
        "These shapes are interpolated, and each of their intervals keeps its energy": [
            name for name in coarse if name in fed
        ],
        "OpenDSS takes the nearest point of these shapes, so they change half an interval later "
        "than the interpolated series do": [name for name in coarse if name not in fed],
    }
    inputs.note(*(f"{said}: {some(names, 3)}." for said, names in findings.items() if names))


def _hourly_steps(circuit: Circuit, assignment: Assignment) -> Iterator[str]:
    """How shapes that are finer than an hour are followed."""
    feeds, shapes = assignment.feeds, circuit.shapes
    fine = [each for each in shapes.on_the_clock(set(feeds.elements), ()) if each.step_h < 0.99]
    if averaged := [each.name for each in fine if each.name in feeds.shapes]:
        yield (
            f"This study uses hourly steps, so these shapes are averaged to hours: "
            f"{some(averaged, 3)}. That understates losses and extremes. A replay follows every "
            f"point."
        )
    if feeds.shapes and (undrawn := sorted(shapes.undrawn)):
        yield (
            f"These shapes are not sampled, so OpenDSS reads them at each sample's date and hour: "
            f"{some(undrawn, 3)}."
        )
    followed = [each for each in fine if each.name not in feeds.shapes]
    steps = shapes.steps_an_hour(set(feeds.elements), feeds.shapes)
    if followed:
        yield (
            f"Each hour is solved in {steps} steps, to follow these shapes: "
            f"{some([each.name for each in followed], 3)}."
        )
    if skipped := [each.name for each in followed if each.step_h * steps < 0.99]:
        yield f"These shapes have finer steps, but are read once a minute: {some(skipped, 3)}."
