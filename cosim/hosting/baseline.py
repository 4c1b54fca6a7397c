"""The feeder's year without a plant, and what one step of each tap and bank changes in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from cosim.arrays import Array, Bools, Complexes, Floats, Ints, Sparse
from cosim.engines.opendss.plants import PlantStepper, Solved
from cosim.errors import ConvergenceError
from cosim.hosting.places import Phasors, Places
from cosim.hosting.scenario import Scenario
from cosim.network.equipment import remedy

_PLACE_HOURS_AT_ONCE = 500_000
_SPARSE_PARTS = ("data", "indices", "indptr")


@dataclass(frozen=True, eq=False)
class Course:
    """What the search at any bus needs of that year."""

    settings: Floats
    charges: Floats
    """These two are by hour as it begins, and have one more row for the end."""
    sensed_before: Complexes
    sensed: Complexes
    """By hour: the controls' inputs before they act, and once they have settled."""
    is_solved: Bools
    source_kw: Floats
    allowance: Sparse
    """Hours by constraints."""
    references: Ints
    """The hours in which sensitivities are measured: of high output, and light or heavy load."""
    steps: Complexes
    """By device: the change in the places' values and the controls' inputs, for one step up."""

    @property
    def heaviness(self) -> Floats:
        """Each hour's demand, as 0 for that of the first reference and 1 for the second's."""
        light, heavy = self.source_kw[self.references]
        span = max(heavy - light, 0.05 * np.nanmax(np.abs(self.source_kw)), 1e-9)
        return np.asarray(np.nan_to_num((self.source_kw - light) / span).clip(-1, 2))


@dataclass(frozen=True, eq=False)
class Baseline:
    course: Course
    v_pu: Array
    currents: Array
    """Hours by places. They only rank hours, so a current is kept as two 16-bit floats."""
    violated: Bools
    """Hours by kinds."""

    def values(self, hours: Ints | slice, places: Ints | None = None) -> Complexes:
        """The places must be in order."""
        v_pu, currents, count = self.v_pu[hours], self.currents[hours], self.v_pu.shape[1]
        if places is not None:
            v_pu = v_pu[:, places[places < count]]
            currents = currents[:, places[places >= count] - count]
        phasors = np.ascontiguousarray(currents, np.float32).view(np.complex64)[..., 0]
        return np.hstack([v_pu, phasors])

    def to_arrays(self) -> dict[str, Array]:
        arrays = vars(self.course) | vars(self)
        allowance, _ = arrays.pop("allowance"), arrays.pop("course")
        return arrays | {name: getattr(allowance, name) for name in _SPARSE_PARTS}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Baseline":
        v_pu, currents = arrays["v_pu"], arrays["currents"]
        shape = len(v_pu), 2 * v_pu.shape[1] + currents.shape[1]
        allowance = sparse.csr_array(tuple(arrays[name] for name in _SPARSE_PARTS), shape)
        parts = {each.name: arrays.get(each.name, allowance) for each in fields(Course)}
        return cls(Course(**parts), v_pu, currents, arrays["violated"])


def run_baseline(scenario: Scenario) -> dict[str, Array]:
    """The work unit: a `Baseline`, as the arrays in which it is saved."""
    stepper, count = scenario.stepper(), len(scenario.output)
    places, steps = scenario.places(stepper.circuit), stepper.steps_an_hour
    v_pu = np.empty((count, places.voltage_count), np.float32)
    currents = np.empty((count, len(places) - places.voltage_count, 2), np.float16)
    settings, charges, source_kw = [stepper.settings], [stepper.charges], []
    sensed_before, sensed, allowances, violated, failures = [], [], [], [], []
    for hours in in_parts(np.arange(count), len(places) * steps):
        held, solved = [], list[Solved]()
        for values, clock in zip(scenario.values(hours), scenario.clock[hours], strict=True):
            held.append(stepper.solve_held(values, int(clock)))
            solved += stepper.solve(values[None], clock[None])
            settings.append(stepper.settings)
            charges.append(stepper.charges)
            source_kw.append(stepper.source_kw)
        found = read(places, solved)
        excess = hourly_excess(places, found, steps)
        last = found.values[steps - 1 :: steps]
        v_pu[hours] = last[:, : places.voltage_count].real
        currents[hours] = last[:, places.voltage_count :, None].view(float)
        sensed.append(found.sensed[steps - 1 :: steps])
        sensed_before.append(read(places, held).sensed)
        allowances.append(places.allowance(excess))
        violated.append(places.violated(excess))
        failures += hourly_failures(solved, steps)
    is_solved = np.array([not failure for failure in failures])
    if not is_solved.any():
        raise ConvergenceError(
            f"In the case {scenario.case.name}, no hour could be solved: {failures[0]}. "
            f"{remedy(failures[0])}"
        )
    demand = np.array(source_kw)
    light, usual, heavy = _references(scenario.output, is_solved, demand)
    course = Course(
        np.array(settings),
        np.array(charges),
        np.vstack(sensed_before),
        np.vstack(sensed),
        is_solved,
        np.where(is_solved, demand, np.nan),
        sparse.vstack(allowances, "csr"),
        np.array([light, heavy]),
        _device_steps(
            scenario, stepper, places, usual, settings[usual + 1], np.array(charges[usual])
        ),
    )
    return Baseline(course, v_pu, currents, np.vstack(violated)).to_arrays()


def in_parts(hours: Ints, width: int) -> list[Ints]:
    """So that no part holds many values, at this many an hour."""
    size = max(_PLACE_HOURS_AT_ONCE // width, 1)
    return [hours[first : first + size] for first in range(0, len(hours), size)]


def read(places: Places, steps: Sequence[Solved]) -> Phasors:
    """NaN for a step that failed."""
    failed = np.array([[np.nan if step.failure else 1] for step in steps])
    voltages, settings = (np.array([step[part] for step in steps]) * failed for part in (0, 1))
    return places.read(voltages, settings)


def hourly_excess(places: Places, found: Phasors, steps: int) -> Floats:
    """The worst of each hour's steps."""
    excess = places.excess(found.values)
    return excess.reshape(-1, steps, excess.shape[1]).max(axis=1) if steps > 1 else excess


def hourly_failures(solved: Sequence[Solved], steps: int) -> list[str]:
    causes = [step.failure or "" for step in solved]
    return [max(causes[first : first + steps]) for first in range(0, len(causes), steps)]


def _references(output: Floats, is_solved: Bools, source_kw: Floats) -> list[int]:
    """Hours of high output: with light, usual and heavy load."""
    hours = np.flatnonzero(is_solved & (output >= 0.7 * output[is_solved].max()))
    ranks = (np.array([0.05, 0.5, 0.95]) * len(hours)).astype(int)
    return list(map(int, hours[np.argsort(source_kw[hours], kind="stable")[ranks]]))


def _device_steps(
    scenario: Scenario,
    stepper: PlantStepper,
    places: Places,
    hour: int,
    settings: Floats,
    charges: Floats,
) -> Complexes:
    [values] = scenario.values(np.array([hour]))

    def solved_at(settings: Floats) -> Complexes:
        stepper.stand_at(settings, charges)
        solved = stepper.solve_held(values, int(scenario.clock[hour]))
        return np.hstack(read(places, [solved])).ravel()

    start = solved_at(settings)
    steps = np.zeros((len(settings), len(start)), dtype=complex)
    for index, device in enumerate(stepper.circuit.devices):
        sign, moved = -1 if settings[index] + device.step > device.high else 1, settings.copy()
        moved[index] += sign * device.step
        steps[index] = sign * np.nan_to_num(solved_at(moved) - start)
    return steps
