"""One sweep of `BatchedWls`, for every scenario. This module loads numba: import it late.

The unknowns are those of the linear core, the multipliers and the state's shift from the start,
in the order of its factors. The frozen matrix holds each reading's slope at the start; a sweep
moves all that this leaves out to the right-hand side.
"""

from math import atan2, sqrt
from typing import NamedTuple

from cosim.arrays import Complexes, Floats, Ints
from cosim.compiled import compiled, inner
from cosim.estimation.bordered import Substitutions
from cosim.estimation.vectors import BATCH_SIZE, Vector, filled, load, store

POWER, MAGNITUDE, ANGLE = range(3)


class Phasors(NamedTuple):
    """One complex function of the state for each term, as a compressed sparse row."""

    starts: Ints
    states: Ints
    factors: Complexes


class System(NamedTuple):
    substitutions: Substitutions
    equation: Ints
    unknown: Ints
    """Where each row of the linear core, and each column, lies in the order of the factors."""
    scale: Floats
    damping: Floats
    constants: Floats
    """The scaled residuals of the linear rows at the start."""
    partner: Ints
    row_at: Ints
    voltages: Ints
    """The inverse of `equation`, and the unknowns that are voltages: to walk memory in order."""
    rows: Ints
    kinds: Ints
    parts: Complexes
    at_start: Complexes
    """Of each term that is not linear: its reading's row, its form, and its phasor u."""
    u: Phasors
    w: Phasors


@compiled
def sweep(
    system: System, readings: Floats, old: Floats, new: Floats, work: Floats, is_first: bool
) -> None:
    """From the old unknowns to the new. `work` has two rows.

    `readings` holds three values for each one and scenario: its residual at the start, and by how
    much its variance, and its covariance with its partner, exceed the frozen ones.
    """
    _known_part(system, readings, old, new)
    for term in range(0 if is_first else len(system.rows)):
        if system.kinds[term] == POWER:
            _add_power(system, term, old, new)
        else:
            _add_polar(system, term, old, new, work)
    _substitute(system.substitutions, new)


@compiled
def largest_moves(system: System, old: Floats, new: Floats, found: Floats) -> None:
    """Each scenario's largest change in the real or imaginary part of a voltage."""
    for scenario in range(len(found)):
        found[scenario] = 0
    for row in system.voltages:
        for scenario in range(len(found)):
            move = abs(new[row, scenario] - old[row, scenario])
            found[scenario] = found[scenario] if move <= found[scenario] else move


@compiled
def read_states(system: System, unknowns: Floats, start: Complexes, states: Complexes) -> None:
    """Fill a row of `states` from each of the first scenarios."""
    places = system.unknown[len(system.scale) :]
    for state in range(len(start)):
        real, imag = places[state], places[state + len(start)]
        for scenario in range(len(states)):
            states[scenario, state] = start[state] + complex(
                unknowns[real, scenario], unknowns[imag, scenario]
            )


@inner
def _substitute(substitutions: Substitutions, x: Floats) -> None:
    rows, pivots, starts, columns, values = substitutions
    for step in range(len(rows)):
        total = pivots[step] * load(x, rows[step])
        for entry in range(starts[step], starts[step + 1]):
            total = total - values[entry] * load(x, columns[entry])
        store(x, rows[step], total)


@inner
def _known_part(system: System, readings: Floats, old: Floats, new: Floats) -> None:
    scale, unknown, count = system.scale, system.unknown, readings.shape[1]
    for equation in range(len(new)):
        row = system.row_at[equation]
        if row >= len(scale):
            value = -system.damping[row - len(scale)] * load(old, unknown[row])
        elif row >= count:
            value = filled(system.constants[row - count])
        else:
            value, partner = load(readings[0], row), system.partner[row]
            if len(readings) > 1:
                value = value - scale[row] * (load(readings[1], row) * load(old, unknown[row]))
            if len(readings) > 2:
                value = value - scale[partner] * (
                    load(readings[2], row) * load(old, unknown[partner])
                )
            value = scale[row] * value
        store(new, equation, value)


@inner
def _add_power(system: System, term: int, old: Floats, new: Floats) -> None:
    """Beyond its tangent, Re(part u w*) has only Re(part du dw*). Its slopes change to match."""
    row, part = system.rows[term], system.parts[term] * system.scale[system.rows[term]]
    u_real, u_imag = _gather(system, system.u, term, part, old)
    w_real, w_imag = _gather(system, system.w, term, 1 + 0j, old)
    _subtract(new, system.equation[row], u_real * w_real + u_imag * w_imag)
    multiplier = load(old, system.unknown[row])
    _scatter(system, system.u, term, part, multiplier * w_real, multiplier * w_imag, new)
    _scatter(system, system.w, term, 1 + 0j, multiplier * u_real, multiplier * u_imag, new)


@inner
def _add_polar(system: System, term: int, old: Floats, new: Floats, work: Floats) -> None:
    """The same for a magnitude or an angle, by the phasor's ratio to what it was at the start."""
    row, start = system.rows[term], system.at_start[term]
    scale, size = system.scale[row], sqrt(start.real**2 + start.imag**2)
    inverse = start.conjugate() * (1 / size**2)
    real, imag = _gather(system, system.u, term, inverse, old)
    store(work, 0, real)
    store(work, 1, imag)
    for scenario in range(BATCH_SIZE):
        ratio = complex(1 + work[0, scenario], work[1, scenario])
        square = ratio.real**2 + ratio.imag**2
        if system.kinds[term] == MAGNITUDE:
            beyond, turn = (
                size * (sqrt(square) - ratio.real),
                size * (ratio * (1 / sqrt(square)) - 1),
            )
        else:
            beyond, turn = atan2(ratio.imag, ratio.real) - ratio.imag, ratio * (1 / square) - 1
        new[system.equation[row], scenario] -= scale * beyond
        work[0, scenario], work[1, scenario] = turn.real, turn.imag
    multiplier, factor = load(old, system.unknown[row]), system.parts[term] * inverse * scale
    _scatter(
        system, system.u, term, factor, multiplier * load(work, 0), multiplier * load(work, 1), new
    )


@inner
def _gather(
    system: System, phasors: Phasors, term: int, factor: complex, old: Floats
) -> tuple[Vector, Vector]:
    """The two parts of the factor times the phasor's shift."""
    first, states = len(system.scale), len(system.damping) // 2
    real = imag = filled(0.0)
    for entry in range(phasors.starts[term], phasors.starts[term + 1]):
        state, both = first + phasors.states[entry], factor * phasors.factors[entry]
        x, y = load(old, system.unknown[state]), load(old, system.unknown[state + states])
        real, imag = real + both.real * x - both.imag * y, imag + both.real * y + both.imag * x
    return real, imag


@inner
def _scatter(
    system: System,
    phasors: Phasors,
    term: int,
    factor: complex,
    real: Vector,
    imag: Vector,
    new: Floats,
) -> None:
    """The transpose of `_gather`, subtracted from the equations of the states."""
    first, states = len(system.scale), len(system.damping) // 2
    for entry in range(phasors.starts[term], phasors.starts[term + 1]):
        state, both = first + phasors.states[entry], factor * phasors.factors[entry]
        _subtract(new, system.equation[state], both.real * real + both.imag * imag)
        _subtract(new, system.equation[state + states], both.real * imag - both.imag * real)


@inner
def _subtract(x: Floats, row: int, vector: Vector) -> None:
    store(x, row, load(x, row) - vector)
