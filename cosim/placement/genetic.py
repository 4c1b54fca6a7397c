"""The genetic algorithm of Zeba and others. A gene says whether a bus gets a new PMU."""

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.placement.coverage import Coverage
from cosim.placement.exact import Sites

POPULATION = 300
GENERATIONS = 10
ELITES = 3
_TOURNAMENT = 6
"""The paper does not say how parents are chosen."""


def evolve(coverage: Coverage, sites: Sites, count: int, rng: np.random.Generator) -> Bools:
    """One run's best placement."""
    genes = np.arange(len(sites.allowed))
    # Half of the first population favours buses with many branches.
    weights = np.ones((POPULATION, len(genes)))
    weights[: POPULATION // 2] = coverage.degrees + 1e-9
    population = _first(rng.exponential(size=weights.shape) / weights, sites, count)
    for _ in range(GENERATIONS):
        fitness = _fitness(coverage, sites, population)
        rivals = rng.integers(POPULATION, size=(_TOURNAMENT, 2, POPULATION - ELITES))
        winners = np.take_along_axis(rivals, fitness[rivals].argmax(axis=0)[None], axis=0)[0]
        mothers, fathers = population[winners]
        cuts = rng.integers(len(genes), size=(len(mothers), 1))
        children = np.where(genes < cuts, mothers, fathers)
        children ^= rng.random(children.shape) < 1 / len(genes)
        # A child with too many PMUs or too few loses or gains some at random.
        children = _first(rng.random(children.shape) - children, sites, count)
        elites = population[np.argsort(-fitness, kind="stable")[:ELITES]]
        population = np.vstack([elites, children])
    best: Bools = population[_fitness(coverage, sites, population).argmax()] | sites.existing
    return best


def _first(priorities: Floats, sites: Sites, count: int) -> Bools:
    """In each row, the allowed buses with the lowest numbers."""
    ranks = np.where(sites.allowed, priorities, np.inf).argsort(axis=1).argsort(axis=1)
    return ranks < count


def _fitness(coverage: Coverage, sites: Sites, population: Bools) -> Ints:
    covered: Ints = coverage.covered((population | sites.existing).T).sum(axis=0)
    return covered
