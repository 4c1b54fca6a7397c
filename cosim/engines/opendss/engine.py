"""Engine contexts of our own, so that a caller's use of opendssdirect is left alone."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import opendssdirect

from cosim.arrays import Complexes

Engine: TypeAlias = Any
EngineError: type[Exception] = opendssdirect.DSSException

WHOLE_MATRIX = 2
# The library never frees a context, so they are reused.
_idle: list[Engine] = []


def borrow_engine(owner: object) -> Engine:
    """A context that is the owner's alone for as long as the owner lives."""
    if _idle:
        engine = _idle.pop()
    else:
        with directory_kept():
            engine = opendssdirect.NewContext()
    weakref.finalize(owner, _idle.append, engine)
    return engine


@contextmanager
def directory_kept() -> Iterator[None]:
    """Stop the engine from changing the working directory. The flag is process-wide."""
    allowed = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    try:
        yield
    finally:
        opendssdirect.Basic.AllowChangeDir(allowed)


def engine_version() -> str:
    return str(opendssdirect.Basic.Version()).partition(" revision")[0]


def as_complex(pairs: Any) -> Complexes:
    """The engine's interleaved real and imaginary parts."""
    return np.asarray(pairs, dtype=float).view(complex)


def voltage_vector(engine: Engine) -> Complexes:
    """The engine's own solution vector in volts, not a copy. Entry 0 is ground."""
    size = 16 * (engine.Circuit.NumNodes() + 1)
    return np.frombuffer(engine.dss_ffi.buffer(engine.YMatrix.VVector(), size), dtype=complex)


def build_matrices(engine: Engine) -> None:
    """Bring every element's primitive matrix up to date, as the next solve would."""
    if engine.Solution.SystemYChanged():
        engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)


def each(collection: Any) -> Iterator[str]:
    """Activate each enabled element of a collection in turn, and yield its name."""
    more = collection.First()
    while more:
        yield collection.Name().lower()
        more = collection.Next()


def element_activator(engine: Engine) -> Callable[[str], None]:
    """Activates a circuit element by name. The engine's own search grows with the feeder."""
    indexes = {name.lower(): index for index, name in enumerate(engine.Circuit.AllElementNames())}
    activate = engine.dss_lib.Circuit_SetCktElementIndex
    return lambda name: activate(indexes[name])
