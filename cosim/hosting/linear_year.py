"""The compiled loop of the linear model: a year with a plant, as changes to the year without it.

Taps and banks move by OpenDSS's own rules, for one step of a tap can decide a capacity.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from cosim.arrays import Array, Bools, Complexes, Floats, Ints
from cosim.compiled import compiled, inner
from cosim.engines.batch.controls import bank_wish, tap_wish
from cosim.engines.batch.phasors import square

SAME_SETTING = 1e-7
_MOST_ROUNDS, _HALVINGS, _LEANING_PASSES = 30, 8, 2


class Model(NamedTuple):
    values: Array
    highs: Array
    lows: Array
    """Hours by places: without the plant, and the most and least that they may be with it."""
    weights: Floats
    settings: Floats
    sensed_before: Complexes
    sensed: Complexes
    is_solved: Bools
    clock: Ints
    heaviness: Floats
    outputs_kw: Floats
    responses: Complexes
    """At each of those outputs, in light and heavy load: the change in the values and inputs."""
    steps: Complexes
    per_kvar: Complexes
    """The same change for a step of each device, and for a kvar from the plant."""
    local: Ints
    curve: Floats
    """The places at the plant's bus, and its kvar for each kW of size by their mean voltage."""
    devices: Array
    is_followed: Bools
    regulators: Array
    banks: Array
    spans: Ints


class Year(NamedTuple):
    settings: Floats
    """By hour as it begins, with one more row for the end."""
    excess: Floats
    """By hour, at the tightest place. It is minus infinity where the plant changes nothing."""
    output_kw: Floats


class _Room(NamedTuple):
    changes: Complexes
    sensed: Complexes
    wishes: Floats
    has_opened: Bools


@compiled
def run_year(model: Model, size_kw: float, output_kw: Floats, curtails: bool) -> Year:
    """If it `curtails`, each hour's output is lowered until no limit is passed."""
    room = _room(model)
    year = Year(model.settings.copy(), np.full(len(output_kw), -inf), output_kw.copy())
    for hour in range(len(output_kw)):
        is_idle = not output_kw[hour] and not _apart(model, year.settings[hour], hour)
        if is_idle or not model.is_solved[hour]:
            continue
        year.excess[hour] = _hour(model, room, year, hour, size_kw, output_kw[hour])
        if curtails and year.excess[hour] > 0 and output_kw[hour]:
            low, high = 0.0, output_kw[hour]
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                if _hour(model, room, year, hour, size_kw, middle) > 0:
                    high = middle
                else:
                    low = middle
            _hour(model, room, year, hour, size_kw, low)
            year.output_kw[hour] = (low + high) / 2 if low else 0.0
    return year


@compiled
def worst_cases(model: Model, year: Year, size_kw: float, hours: Ints) -> Floats:
    """The excess in these hours if all taps and banks rest as high, or as low, as they can.

    Where in its band a control rests depends on the whole past, which the model may have wrong.
    """
    room, excess = _room(model), year.excess[hours]
    for index in range(2 * len(hours)):
        hour, lean = hours[index // 2], 1.0 if index % 2 else -1.0
        settings, kw = year.settings[hour + 1].copy(), year.output_kw[hour]
        for turn in range(_LEANING_PASSES * len(model.spans)):
            control = turn % len(model.spans)
            device = _device(model, control)
            while _move(model, settings, device, lean):
                _sense(model, room, hour, settings, size_kw, kw)
                if lean * _wish(model, room, settings, hour, control)[0] < 0:
                    break
            for _ in range(_MOST_ROUNDS):
                _sense(model, room, hour, settings, size_kw, kw)
                is_pushed_back = lean * _wish(model, room, settings, hour, control)[0] < 0
                if not (is_pushed_back and _move(model, settings, device, -lean)):
                    break
        kvar = _sense(model, room, hour, settings, size_kw, kw)
        found = _excess(model, room, hour, settings, kw, kvar)
        excess[index // 2] = max(excess[index // 2], found)
    return excess


@compiled
def _room(model: Model) -> _Room:
    controls = len(model.spans)
    wishes, has_opened = np.zeros((controls, 2)), np.zeros(controls, np.bool_)
    return _Room(model.per_kvar.copy(), model.sensed[0].copy(), wishes, has_opened)


@inner
def _apart(model: Model, settings: Floats, row: int) -> float:
    """By how many steps these settings differ from those that the feeder had without the plant."""
    total = 0.0
    for device in range(len(settings)):
        gap = abs(settings[device] - model.settings[row, device])
        total += gap / model.devices[device].step * (gap > SAME_SETTING)
    return total


@inner
def _hour(model: Model, room: _Room, year: Year, hour: int, size_kw: float, kw: float) -> float:
    """Let the controls settle, and return the excess."""
    settings = year.settings[hour + 1]
    for device in range(len(settings)):
        is_ours = model.is_followed[device]
        settings[device] = (year.settings[hour] if is_ours else model.settings[hour + 1])[device]
    if kw > model.outputs_kw[-1]:
        return inf
    for control in range(len(room.has_opened)):
        room.has_opened[control] = False
    kvar = 0.0
    for _ in range(_MOST_ROUNDS):
        kvar = _sense(model, room, hour, settings, size_kw, kw)
        if not _act(model, room, settings, hour):
            break
    return _excess(model, room, hour, settings, kw, kvar)


@inner
def _sense(
    model: Model, room: _Room, hour: int, settings: Floats, size_kw: float, kw: float
) -> float:
    """Put the controls' inputs into the room, and return the plant's kvar."""
    places, kvar = model.values.shape[1], 0.0
    if len(model.curve[0]) and kw:
        kvar = _on_the_curve(model, room, hour, settings, size_kw, kw)
    # The nearer of the two solved states leaves less to the linear model.
    is_early = _apart(model, settings, hour) < _apart(model, settings, hour + 1)
    _changes(model, room, places, len(room.changes), settings, hour, hour + 1 - is_early, kw, kvar)
    solved = model.sensed_before[hour] if is_early else model.sensed[hour]
    for row in range(len(solved)):
        room.sensed[row] = solved[row] + room.changes[places + row]
    return kvar


@inner
def _excess(
    model: Model, room: _Room, hour: int, settings: Floats, kw: float, kvar: float
) -> float:
    places, worst = model.values.shape[1], -inf
    _changes(model, room, 0, places, settings, hour, hour + 1, kw, kvar)
    for place in range(places):
        size = sqrt(square(model.values[hour, place] + room.changes[place])) * model.weights[place]
        worst = max(worst, size - model.highs[hour, place], model.lows[hour, place] - size)
    return worst


@inner
def _changes(
    model: Model,
    room: _Room,
    first: int,
    end: int,
    settings: Floats,
    hour: int,
    since: int,
    kw: float,
    kvar: float,
) -> None:
    """Of these rows, from the feeder without the plant at the settings of the row `since`."""
    outputs, point = model.outputs_kw, 1
    while outputs[point] < kw:
        point += 1
    share = (kw - outputs[point - 1]) / (outputs[point] - outputs[point - 1])
    changes, heavy = room.changes[first:end], model.heaviness[hour]
    below, above = model.responses[point - 1, :, first:end], model.responses[point, :, first:end]
    for row in range(end - first):
        in_light = _between(below[0, row], above[0, row], share)
        changes[row] = _between(in_light, _between(below[1, row], above[1, row], share), heavy)
    if kvar:
        _add(changes, kvar, model.per_kvar[first:end])
    for device in range(len(settings)):
        gap = settings[device] - model.settings[since, device]
        if abs(gap) > SAME_SETTING:
            _add(changes, gap / model.devices[device].step, model.steps[device, first:end])


@inner
def _between(start: complex, end: complex, share: float) -> complex:
    return start + complex(share * (end - start).real, share * (end - start).imag)


@inner
def _add(totals: Complexes, factor: float, values: Complexes) -> None:
    for row in range(len(totals)):
        totals[row] += complex(factor * values[row].real, factor * values[row].imag)


@inner
def _on_the_curve(
    model: Model, room: _Room, hour: int, settings: Floats, size_kw: float, kw: float
) -> float:
    """The kvar at which the inverter's curve meets the voltage that those kvar give."""
    volts = slope = 0.0
    for place in model.local:
        _changes(model, room, place, place + 1, settings, hour, hour + 1, kw, 0.0)
        volts += (model.values[hour, place] + room.changes[place]).real / len(model.local)
        slope += model.per_kvar[place].real * size_kw / len(model.local)
    x, y = model.curve[0], model.curve[1]
    for point in range(1, len(x)):
        left, right = x[point - 1] - slope * y[point - 1], x[point] - slope * y[point]
        if volts <= right:
            return float(
                size_kw * (y[point] + (y[point - 1] - y[point]) * (right - volts) / (right - left))
            )
    return float(size_kw * y[-1])


@inner
def _act(model: Model, room: _Room, settings: Floats, hour: int) -> bool:
    """Of the controls that want to act, those with the shortest delay do."""
    soonest = inf
    for control in range(len(model.spans)):
        move, delay = _wish(model, room, settings, hour, control)
        room.wishes[control, 0], room.wishes[control, 1] = move, delay if move else inf
        soonest = min(soonest, room.wishes[control, 1])
    for control in range(len(model.spans) if soonest < inf else 0):
        if room.wishes[control, 1] == soonest:
            device = _device(model, control)
            _move(model, settings, device, room.wishes[control, 0])
            room.has_opened[control] |= settings[device] <= 0
    return soonest < inf


@inner
def _wish(
    model: Model, room: _Room, settings: Floats, hour: int, control: int
) -> tuple[float, float]:
    """By how many steps it wants to move, and after what delay."""
    spans = model.spans[control]
    if control < len(model.regulators):
        return tap_wish(model.regulators[control], model.devices, settings, room.sensed, spans)
    bank = model.banks[control - len(model.regulators)]
    steps, most = settings[bank.device], model.devices[bank.device].high
    move = bank_wish(bank, steps > 0, steps < most, model.clock[hour], room.sensed, spans)
    delay_on = bank.delay_on + bank.dead_time * room.has_opened[control]
    return move, delay_on if move > 0 else bank.delay_off


@inner
def _device(model: Model, control: int) -> int:
    count = len(model.regulators)
    if control < count:
        return int(model.regulators[control].device)
    return int(model.banks[control - count].device)


@inner
def _move(model: Model, settings: Floats, device: int, steps: float) -> bool:
    """Returns whether it had room to."""
    limits, before = model.devices[device], settings[device]
    settings[device] = min(max(before + steps * limits.step, limits.low), limits.high)
    return bool(abs(settings[device] - before) > SAME_SETTING)
