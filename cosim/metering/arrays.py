"""Snapshots that are given as bare arrays, in the order of the meters' channels."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cosim.arrays import Bools, Floats
from cosim.errors import InputError, require
from cosim.metering.meters import Meters
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import Channel
from cosim.metering.snapshots import Snapshots, carried_forward, setting_channels

_VALUES_AT_ONCE = 1 << 15


def snapshots_of_arrays(
    meters: Meters,
    metered: MeteredNetwork,
    readings: ArrayLike,
    sigmas: ArrayLike | None,
    times: ArrayLike | None,
) -> Snapshots:
    """`metered` is the estimator's network."""
    model, devices = meters._model, meters._metered.devices
    require(
        metered.outline == meters._metered.outline,
        "The meters are on a feeder with other nodes or elements. Give their readings as a table.",
    )
    channels, real = [*model.channels, *setting_channels(devices)], len(model.channels)
    everything = _matrix("readings", readings, len(channels))
    values, settings = everything[:, :real], everything[:, real:]
    _refuse(np.isinf(everything), channels, "is infinite")
    for column, device in enumerate(devices):
        wrong = device.cannot_be_reported(settings[:, [column]])
        _refuse(wrong, [channels[real + column]], f"must be {device.rule}")
    if sigmas is None:
        spreads = _planned_sigmas(meters, values)
    else:
        given = _matrix("sigmas", sigmas, len(channels))
        require(
            len(given) in (1, len(values)), "`sigmas` must have one row, or one for each snapshot."
        )
        spreads = np.broadcast_to(given[:, :real], values.shape)
        if not (given[:, :real] > 0).all():
            _refuse(~np.isnan(values) & ~(spreads > 0), channels, "needs a sigma above 0")
    return Snapshots.of(
        _index(times, len(values)),
        model.channels,
        values,
        spreads,
        devices,
        carried_forward(settings),
    )


def _planned_sigmas(meters: Meters, values: Floats) -> Floats:
    """Some snapshots at a time, so that the work stays in the cache."""
    units, sigmas_of = meters._model.units, meters._sigmas
    sigmas, size = np.empty(values.shape), max(_VALUES_AT_ONCE // values.shape[1], 1)
    for first in range(0, len(values), size):
        part = values[first : first + size] / units
        part[np.isnan(part)] = 0
        sigmas[first : first + size] = sigmas_of(part) * units
    return sigmas


def _matrix(name: str, given: ArrayLike, width: int) -> Floats:
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be an array of numbers.") from None
    require(
        matrix.shape[1:] == (width,) and len(matrix) > 0,
        f"`{name}` has the shape {np.shape(given)}, but a snapshot is {width} numbers: one for "
        f"each of `meters.channels`. Readings with other rows can be given as a table.",
    )
    return matrix


def _refuse(is_wrong: Bools, channels: list[Channel], complaint: str) -> None:
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        kind, location, *_ = channels[column]
        raise InputError(f"In row {row} of the array, the {kind} at {location} {complaint}.")


def _index(times: ArrayLike | None, count: int) -> pd.Index:
    if times is None:
        return pd.RangeIndex(count)
    given = times if np.ndim(times) else [times]
    require(  # pandas would take them as nanoseconds since 1970
        pd.api.types.infer_dtype(given) not in ("integer", "floating", "mixed-integer-float"),
        "`times` must be dates and times, and not numbers. Convert them with pandas.to_datetime.",
    )
    try:
        index = pd.DatetimeIndex(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"`times` must be dates and times: {error}") from None
    require(
        len(index) == count and not index.hasnans,
        f"`times` must be {count:,} times, one for each snapshot.",
    )
    return index
