"""One control iteration of one scenario, as in OpenDSS's static mode.

Every control looks at the solved voltages. Of those that want to act, the ones with the shortest
delay do.
"""

from math import copysign, inf, sqrt

import numpy as np

from cosim.arrays import Array, Complexes, Floats, Ints, Record
from cosim.compiled import inner
from cosim.engines.batch.compiled_network import CompiledNetwork
from cosim.engines.batch.factors import factorize_block
from cosim.engines.batch.injections import on_curve, run_inverter
from cosim.engines.batch.phasors import get, put, square
from cosim.engines.batch.scenarios import (
    ASKED_KVAR,
    DAMPING,
    GIVEN,
    KVAR,
    KW,
    LAST_V,
    LAST_V_CHANGE,
    WANTED,
    Batch,
)
from cosim.network.behaviour import BY_CURRENT, BY_KVAR, BY_TIME, BY_VOLTAGE, HIGHEST, MEAN

_INVERTER_DELAY = 0.0  # so inverters settle before anything else moves


@inner
def act(grid: CompiledNetwork, batch: Batch, scenario: int, hour: int, is_first: bool) -> bool:
    """Whether anything acted."""
    sensed, wishes = batch.sensed, batch.wishes
    for row in range(len(sensed)):
        sensed[row] = 0
    for entry in grid.sensor_entries:
        factor = entry.value * batch.weights[scenario, entry.weight]
        sensed[entry.row] += factor * get(batch.voltages, entry.column, scenario)
    regulators, banks = len(grid.regulators), len(grid.banks)
    soonest = inf
    for index in range(len(grid.sensors)):
        spans = grid.sensors[index]
        if index < regulators:
            wish = tap_wish(
                grid.regulators[index], grid.controlled, batch.settings[scenario], sensed, spans
            )
        elif index < regulators + banks:
            bank, has_opened = (
                grid.banks[index - regulators],
                batch.has_opened[scenario, index - regulators],
            )
            steps, most = batch.settings[scenario, bank.device], grid.controlled[bank.device].high
            move = bank_wish(bank, steps > 0, steps < most, hour, sensed, spans)
            delay = bank.delay_on + bank.dead_time * has_opened if move > 0 else bank.delay_off
            wish = (move, delay if move else inf)
        else:
            control = index - regulators - banks
            state, v = batch.volt_vars[scenario, control], _picked(sensed, spans[0], MEAN)
            is_off = abs(v - state[LAST_V]) > grid.volt_vars[control].v_tolerance
            is_off |= (
                abs(abs(state[GIVEN]) - abs(state[WANTED])) > grid.volt_vars[control].q_tolerance
            )
            wish = (v, _INVERTER_DELAY if is_first or is_off else inf)
        wishes[index, 0], wishes[index, 1] = wish
        soonest = min(soonest, wish[1])
    if soonest == inf:
        return False

    has_moved = False
    for index in range(len(grid.sensors)):
        if wishes[index, 1] > soonest:
            continue
        if index >= regulators + banks:
            _follow_curve(
                grid, batch, scenario, index - regulators - banks, wishes[index, 0], is_first
            )
            continue
        is_bank = index >= regulators
        device = grid.banks[index - regulators].device if is_bank else grid.regulators[index].device
        limits = grid.controlled[device]
        moved = batch.settings[scenario, device] + wishes[index, 0] * limits.step
        batch.settings[scenario, device], has_moved = min(max(moved, limits.low), limits.high), True
        if is_bank and moved <= 0:
            batch.has_opened[scenario, index - regulators] = True
    if has_moved:
        follow_settings(grid, batch, scenario)
    return True


@inner
def follow_settings(grid: CompiledNetwork, batch: Batch, scenario: int) -> None:
    """Bring a scenario's weights and its block of the matrix to its devices' settings."""
    weights = batch.weights[scenario]
    for device in range(len(grid.controlled)):
        controlled, setting = grid.controlled[device], batch.settings[scenario, device]
        if controlled.weight >= 0 and controlled.is_tap:
            weights[controlled.weight], weights[controlled.weight + 1] = (
                1 / setting - 1,
                (1 / setting - 1) ** 2,
            )
        elif controlled.weight >= 0:
            for steps in range(int(controlled.high) + 1):
                weights[controlled.weight + steps] = steps == setting
    block, shared = batch.block, len(grid.factors.inverse_pivots)
    for row in range(len(block)):
        for column in range(len(block)):
            block[row, column] = grid.factors.block[row, column]
    for entry in grid.moving_entries:
        block[entry.row - shared, entry.column - shared] += entry.value * weights[entry.weight]
    factorize_block(block)
    for row in range(len(block)):
        for column in range(len(block)):
            put(batch.blocks, row * len(block) + column, scenario, block[row, column])


@inner
def _size(phasor: complex) -> float:
    return sqrt(square(phasor))


@inner
def _phase(sensed: Complexes, span: Ints, pick: int) -> int:
    """The phase with the highest or the lowest magnitude, or the one named."""
    if pick >= 0:
        return pick
    sign, found = 1 if pick == HIGHEST else -1, 0
    for phase in range(1, span[1]):
        if sign * (_size(sensed[span[0] + phase]) - _size(sensed[span[0] + found])) > 0:
            found = phase
    return found


@inner
def _picked(sensed: Complexes, span: Ints, pick: int) -> float:
    if pick != MEAN:
        return _size(sensed[span[0] + _phase(sensed, span, pick)])
    total = 0.0
    for row in range(span[0], span[0] + span[1]):
        total += _size(sensed[row])
    return float(total / span[1])


@inner
def tap_wish(
    regulator: Record, controlled: Array, settings: Floats, sensed: Complexes, spans: Ints
) -> tuple[float, float]:
    """How many taps, and after what delay. It goes 70 % of the way, and at least one tap."""
    phase = _phase(sensed, spans[0], regulator.pick)
    volts, amps = sensed[spans[0, 0] + phase], sensed[spans[2, 0] + phase]
    if regulator.drop_size_per_amp:
        seen = abs(_size(volts) - _size(amps) * regulator.drop_size_per_amp)
    else:
        seen = _size(volts + regulator.drop_per_amp * amps)
    local, error = _size(sensed[spans[1, 0] + phase]), regulator.target - seen
    if local <= regulator.v_limit and abs(error) <= regulator.band / 2:
        return 0.0, inf
    boost = regulator.v_limit - local if local > regulator.v_limit else error
    taps, limits = np.rint(boost * regulator.taps_per_volt), controlled[regulator.device]
    room = (
        limits.high - settings[regulator.device]
        if taps > 0
        else settings[regulator.device] - limits.low
    )
    if taps == 0 or room <= 0 or regulator.most_taps == 0:
        return 0.0, inf
    haste = min(10.0, 2 * abs(error) / regulator.band) if regulator.is_inverse_time else 1.0
    return copysign(
        min(max(int(0.7 * abs(taps)), 1), regulator.most_taps), taps
    ), regulator.delay / haste


@inner
def bank_wish(
    bank: Record, is_closed: bool, has_spare: bool, hour: int, sensed: Complexes, spans: Ints
) -> float:
    """One step more, one fewer, or none."""
    volts = _picked(sensed, spans[0], bank.v_pick)
    if volts > bank.v_max if is_closed else volts < bank.v_min:
        return -1.0 if is_closed else 1.0
    kva = 0j
    for conductor in range(spans[2, 1]):
        kva += sensed[spans[2, 0] + conductor] * sensed[spans[3, 0] + conductor].conjugate()
    if bank.kind == BY_VOLTAGE:
        wants_more, wants_less = volts < bank.on, volts > bank.off
    elif bank.kind == BY_CURRENT or bank.kind == BY_KVAR:
        value = kva.imag if bank.kind == BY_KVAR else _picked(sensed, spans[1], bank.i_pick)
        wants_more, wants_less = value > bank.on, value < bank.off
    elif bank.kind == BY_TIME:
        time = hour % 24 + 1  # the engine's clock shows the end of the hour
        if bank.on < bank.off:
            wants_more = bank.on <= time < bank.off
            wants_less = not wants_more
        else:
            wants_more, wants_less = bank.on <= time < 24, bank.off <= time < bank.on
    else:
        factor = abs(kva.real) / _size(kva) if kva != 0 else 1.0
        factor = 2 - factor if kva.imag < 0 else factor
        wants_more = factor < bank.on and kva.imag > (
            bank.step_kvar / 2 if is_closed else bank.least_kvar
        )
        wants_less = factor > bank.off
    return -1.0 if is_closed and wants_less else (1.0 if has_spare and wants_more else 0.0)


@inner
def _follow_curve(
    grid: CompiledNetwork, batch: Batch, scenario: int, index: int, v: float, is_first: bool
) -> None:
    control, state = grid.volt_vars[index], batch.volt_vars[scenario, index]
    inverter, output = grid.inverters[control.inverter], batch.inverters[scenario, control.inverter]
    if inverter.vars_follow_watts and not batch.is_on[scenario, control.inverter]:
        state[LAST_V], state[WANTED], state[GIVEN] = v, 0, 0
        return
    share = on_curve(grid, len(grid.inverters) + index, v)
    limit = inverter.kvar_most if share >= 0 else -inverter.kvar_least
    spare = sqrt(max(inverter.kva**2 - output[KW] ** 2, 0.0))
    headroom = limit if control.refers_to_kvar_most or not spare else spare
    most = min(limit, spare) if inverter.has_watt_priority else limit
    wanted = copysign(min(abs(share) * headroom, most), share)

    change = abs(v - state[LAST_V])
    if not is_first:
        state[DAMPING] += _adaptation(state[DAMPING], change, state[LAST_V_CHANGE])
    damping = control.damping if control.damping > 0 else state[DAMPING]
    output[ASKED_KVAR] = output[KVAR] + damping * (wanted - output[KVAR])
    run_inverter(grid, batch, scenario, control.inverter)
    state[LAST_V], state[LAST_V_CHANGE] = v, change
    state[WANTED], state[GIVEN] = wanted / headroom, output[KVAR] / headroom


@inner
def _adaptation(damping: float, change: float, change_before: float) -> float:
    """Shorter steps while the voltage swings, and longer ones when it settles quickly."""
    if change > 0.6 * change_before and damping > 0.2:
        return -0.1 if change > 0.8 * change_before else -0.05
    if change < 0.4 * change_before and damping < 0.9:
        return 0.1 if change < 0.2 * change_before else 0.05
    return 0.0
