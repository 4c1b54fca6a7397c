"""The indicators that look from one step to the next, and how runs of steps join up.

A failed step or a gap between days ends a violation, and no voltage step is taken across it.
"""

from collections.abc import Mapping

import numpy as np

from cosim.arrays import Array, Bools, Floats


def of_steps(
    is_out: Bools, changes_pu: Floats, ends_pu: Floats, follows: Bools, seconds: int
) -> dict[str, Array]:
    """For each step: whether a bus is out of limits, the largest change of a voltage since the step
    before, and whether it `follows` that directly. `ends_pu` are the first and the last voltages.
    """
    goes_on = is_out & follows & np.append(False, is_out[:-1])
    places = np.arange(len(is_out))
    lasted = seconds * is_out * (places + 1 - np.maximum.accumulate(np.where(goes_on, 0, places)))
    opening = lasted[np.argmin(np.append(goes_on[1:], False))]
    found = {
        "longest_s": lasted.max(),
        "opening_s": opening,
        "closing_s": lasted[-1],
        "is_unbroken": opening == seconds * len(is_out),
        "largest_pu": np.fmax.reduce(changes_pu[1:][follows[1:]], initial=0),
        "first_pu": ends_pu[0],
        "last_pu": ends_pu[1],
        "follows": follows[0],
    }
    return {key: np.array(value) for key, value in found.items()}


def joined(first: Mapping[str, Array], later: Mapping[str, Array]) -> dict[str, Array]:
    if not first:
        return {}
    follows = bool(later["follows"])
    across_s = follows * (first["closing_s"] + later["opening_s"])
    across_pu = follows * np.abs(later["first_pu"] - first["last_pu"]).max()
    return {
        "longest_s": np.max([first["longest_s"], later["longest_s"], across_s]),
        "opening_s": across_s if follows and first["is_unbroken"] else first["opening_s"],
        "closing_s": across_s if follows and later["is_unbroken"] else later["closing_s"],
        "is_unbroken": follows & first["is_unbroken"] & later["is_unbroken"],
        "largest_pu": np.fmax.reduce([first["largest_pu"], later["largest_pu"], across_pu]),
        "first_pu": first["first_pu"],
        "last_pu": later["last_pu"],
        "follows": first["follows"],
    }


def totals(found: Mapping[str, Array]) -> dict[str, float]:
    return {
        "longest_violation_hours": float(found["longest_s"]) / 3600,
        "largest_voltage_step_pu": float(found["largest_pu"]),
    }
