"""The normal current of each line, and of each winding."""

from collections.abc import Callable, Iterable

import numpy as np

from cosim.arrays import Floats
from cosim.errors import some
from cosim.opendss.connectivity import Primitive
from cosim.opendss.engine import Engine
from cosim.opendss.properties import Properties

_DEFAULT_AMPS = 400


def terminal_amps(engine: Engine, branch: Primitive, activate: Callable[[str], None]) -> Floats:
    """The engine rates terminal 1 alone. Other windings follow by their kVA and kV."""
    if branch.kind not in ("transformer", "autotrans"):
        return np.array([branch.rated_amps] + [0.0] * (len(branch.buses) - 1))
    activate(branch.name)
    windings = Properties(engine)
    amps = np.divide(windings.numbers("kvas"), windings.numbers("kvs"))
    rated: Floats = branch.rated_amps * amps / amps[0]
    return rated


def default_rating_notes(engine: Engine, overloaded: Iterable[str]) -> list[str]:
    names = [name for name in overloaded if _has_default_rating(engine, name)]
    note = (
        f"These overloads rest on OpenDSS's default rating of {_DEFAULT_AMPS} A, as the files give "
        f"none: {some(names)}. Set their NormAmps."
    )
    return [note] if names else []


def _has_default_rating(engine: Engine, name: str) -> bool:
    line = Properties.of(engine, name)
    if line.kind != "line" or line.number("normamps") != _DEFAULT_AMPS:
        return False
    written, code = line.written(), line.text("linecode")
    # A line code hands the line both its ratings, the normal one first.
    if code and written.index("normamps") < written.index("emergamps"):
        written = Properties.of(engine, f"linecode.{code}").written()
    return "normamps" not in written
