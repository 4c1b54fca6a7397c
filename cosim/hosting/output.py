"""The series that the new plant follows."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError, nearest, require, some
from cosim.sampling.assignment import unused_name
from cosim.sampling.exports.reading import bundled_year
from cosim.sampling.history import HOURS, History, days_into_year
from cosim.tables.inputs import Inputs

_BUNDLED = ("pv", "wind")
_REGISTER_SHARE = 0.98
_STANDBY = 0.02
"""Of its peak: what an inverter may draw at night without a note."""


def with_the_plant(
    inputs: Inputs, history: History, kind: str, series: str | None = None
) -> History:
    """The history with one more series, the last: the plant's output for each kW of its size."""
    is_bundled = "bundled year" in inputs.checksums
    name = None if series is None else history.find(series)
    size_kw = 0.0
    if name or (is_bundled and series is None and kind in _BUNDLED):
        kw = history.power[..., history.index[name or kind]].real
    elif series is None and kind == "load":
        kw = np.ones((len(history.days), HOURS))
    elif (wanted := series or kind) in _BUNDLED:
        kw, size_kw = _from_the_bundled_year(inputs, history, wanted)
    else:
        known = [each for each in history.names if not each.startswith("loadshape.")]
        hint = nearest(wanted, history.names) or f" It has {some(known or history.names)}."
        raise InputError(f"--series '{series}' is not a series of the history.{hint}")
    if name in history.questions and (np.diff(kw.ravel()) >= 0).mean() > _REGISTER_SHARE:
        raise InputError(history.questions[name])  # any other unit will do, for it is scaled
    if kw.sum() < 0:
        inputs.note(f"The series '{name}' is mostly negative, so the plant uses its opposite sign.")
        kw = -kw
    require(kw.max() > 0, f"The plant's series '{name or kind}' is zero in every hour.")
    if kw.min() < -_STANDBY * kw.max():
        inputs.note(
            f"The series '{name}' has both signs. The plant is off in the hours in which the "
            f"series does not have its usual sign."
        )
    output = (kw.clip(0) / (size_kw or kw.max())).astype(complex)[..., None]
    names = (unused_name("plant", set(history.names)),)
    return history.joined(replace(history, names=names, power=output, is_paired=np.zeros(1, bool)))


def _from_the_bundled_year(inputs: Inputs, history: History, series: str) -> tuple[Floats, float]:
    """Its kW on the history's days, and the year's peak, which is far above a winter month's."""
    year = bundled_year(own := Inputs())
    inputs.checksums["the plant's series"] = own.checksums["bundled year"]
    inputs.note(
        f"The plant follows the bundled {series} series, which is German weather of 2016, on the "
        f"same days of the year. For local weather, add it to the history and give --series."
    )
    kw = year.power[..., year.index[series]].real
    return kw[days_into_year(history.days)], float(kw.max())
