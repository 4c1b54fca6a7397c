"""An order in which to eliminate a network's buses, which keeps the factors sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Ints

_ANCHORS = 8


def bus_ranks(links: Ints, count: int, source: int) -> Ints:
    """By least degree, given pairs of joined buses. A radial feeder goes from its ends inwards."""
    # Tied to a clique of further buses, the source is left to the last.
    clique = np.append(source, count + np.arange(_ANCHORS))
    pairs = np.vstack(
        [links, np.column_stack([each.ravel() for each in np.meshgrid(clique, clique)])]
    )
    graph = sparse.csc_array((np.ones(len(pairs)), pairs.T), (count + _ANCHORS,) * 2)
    graph = graph + graph.T
    definite = sparse.diags_array(graph.sum(axis=0) + 1) - graph
    places = splu(definite.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).perm_c
    return np.argsort(np.argsort(places[:count]))
