"""Read the currents of every load and source from the engine at once."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats
from cosim.engines.opendss.engine import Engine


class PortReader:
    """One call for all the elements takes a small fraction of the time of a call for each."""

    def __init__(self, engine: Engine, names: Sequence[str], readers: Sequence[Floats]) -> None:
        """For each element, the matrix from its conductors' amperes to its port currents."""
        self._engine, self._names = engine, names
        self._matrix = sparse.csr_array(sparse.block_diag(readers), dtype=complex)
        self._matrix.eliminate_zeros()

    def attach(self, activate: Callable[[str], None]) -> None:
        """After every compile, which frees the elements that were there."""
        engine, pointers = self._engine, []
        for name in self._names:
            activate(name)
            pointers.append(engine.dss_lib.CktElement_Get_Pointer())
        self._elements = engine.dss_ffi.new("void *[]", pointers)

    def __call__(self) -> Complexes:
        ffi, library = self._engine.dss_ffi, self._engine.dss_lib
        amps, sizes = ffi.new("double **"), ffi.new("int32_t[4]")
        library.Alt_CEBatch_Get_Currents(amps, sizes, self._elements, len(self._names))
        try:
            found = np.frombuffer(ffi.buffer(amps[0], 8 * sizes[0]), dtype=complex)
            currents: Complexes = self._matrix @ found
        finally:
            library.DSS_Dispose_PDouble(amps)
        return currents
