"""One snapshot to estimate, and the answer that an estimator gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.estimation.linear import UNRANKED, Factorization
from cosim.estimation.priors import Priors
from cosim.estimation.source_rows import source_level, source_priors
from cosim.metering.constraints import Constraints
from cosim.metering.model import MeasurementModel, as_parts
from cosim.metering.noise import correlated_partners
from cosim.options.types import LinearStepName
from cosim.triplets import Triplets

_UNSEEN_SPREAD = 100
"""The spread of a state that nothing reads: this many times the feeder's whole load or voltage."""
_LEAST_LOAD_PU, _LEAST_DROP_PU = 1e-3, 1e-4
_UNREAD_PARTS = "priors", "damping", "_assumptions"


@dataclass(frozen=True, eq=False)
class Problem:
    """Values and sigmas are per unit, one for each channel. A value of NaN is no reading.

    Its rows are the readings, then any further constraints, the priors, a known source's level,
    and Kirchhoff's law.
    """

    model: MeasurementModel
    values: Floats
    sigmas: Floats
    is_pseudo: Bools
    start: Complexes
    """A state of the network, near enough to linearise at."""
    displaced: Floats | None = None
    """The pseudo-readings that are not in use. They can still guide a search to its answer."""
    rho: float = 0.0
    known_source: bool = False
    is_banded: bool = False
    """Whether each pseudo-reading is a band, of which its sigma is the equivalent."""
    constraints: tuple[Constraints, ...] = ()
    linear_step: LinearStepName = "hachtel"
    assumed: Priors | None = None
    """Of the source and of the model's parameters. Else the source is exact."""

    @cached_property
    def is_used(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def used(self) -> Ints:
        return self.is_used.nonzero()[0]

    @cached_property
    def has_phasors(self) -> bool:
        return bool((self.model.is_phasor & self.is_used).any())

    @property
    def has_voltage_level(self) -> bool:
        """Losses and capacitors do hint at the level, but only through their exact ratings."""
        is_set = self.known_source or self.model.network.island is not None
        used = self.used
        if self.model.network.dead_nodes:
            used = used[~self.model.is_dead[used]]
        return is_set or "v" in self.model.kinds[used]

    @cached_property
    def priors(self) -> Priors:
        return self.assumed or source_priors(self.model.network, self.start)

    @property
    def first_prior(self) -> int:
        """The number of its row."""
        return len(self.used) + sum(len(each.targets) for each in self.constraints)

    @property
    def redundancy(self) -> int:
        """About the degrees of freedom of its objective, without a factorisation."""
        return max(len(self.row_sigmas) - 2 * self.model.state_size, 1)

    def without(self, channels: Bools | Ints | int) -> "Problem":
        values = self.values.copy()
        values[channels] = np.nan
        if np.count_nonzero(np.isnan(values)) + len(self.used) == len(values):
            return self
        return self.reading(values, self.sigmas)

    def reading(self, values: Floats, sigmas: Floats) -> "Problem":
        """With other values and sigmas. What does not depend on them is not worked out again."""
        other = replace(self, values=values, sigmas=sigmas)
        known = vars(self)
        vars(other).update({name: known[name] for name in known.keys() & _UNREAD_PARTS})
        return other

    def without_parameters(self) -> "Problem":
        """They all have priors, so this is as observable."""
        model = self.model.without_parameters()
        return replace(self, model=model, start=self.start[: model.state_size], assumed=None)

    def with_displaced(self) -> "Problem":
        if self.displaced is None:
            return self
        return replace(self, values=np.where(np.isnan(self.displaced), self.values, self.displaced))

    def residuals(self, state: Complexes, of_channels: Floats | None = None) -> Floats:
        """Of every row. `of_channels` are the model's, for a caller who has them already."""
        rows, targets, _ = self._assumptions
        if of_channels is None:
            of_channels = self.model.residuals(self.values, state)
        of_readings = of_channels[self.used]
        of_constraints = [constraints.residuals(state) for constraints in self.constraints]
        return np.concatenate([of_readings, *of_constraints, targets - rows.times(as_parts(state))])

    def rows(self, state: Complexes, derivatives: Triplets | None = None) -> Triplets:
        """`derivatives` are the model's at that state, for a caller who has them already."""
        derivatives = derivatives or self.model.derivatives(state)
        if len(self.used) < len(self.values):
            derivatives = derivatives.where(self.is_used)
        of_constraints = [constraints.derivatives(state) for constraints in self.constraints]
        return Triplets.stacked([derivatives, *of_constraints, self.linear_rows])

    def gradient(self, state: Complexes, derivatives: Triplets, multipliers: Floats) -> Floats:
        """The transpose of `rows` times the multipliers, without stacking them."""
        spread, end = np.zeros(len(self.values)), len(self.used)
        spread[self.used] = multipliers[:end]
        gradient = derivatives.transposed_times(spread)
        gradient += self.linear_rows.transposed_times(multipliers[self.first_prior :])
        for each in self.constraints:
            own = multipliers[end : (end := end + len(each.targets))]
            gradient += each.derivatives(state).transposed_times(own)
        return gradient

    @property
    def linear_rows(self) -> Triplets:
        """The last rows, which do not depend on the state."""
        return self._assumptions[0]

    @property
    def linear_targets(self) -> Floats:
        return self._assumptions[1]

    def factorize(self, state: Complexes, derivatives: Triplets | None = None) -> Factorization:
        rows = self.rows(state, derivatives)
        return Factorization(rows, self.covariance, self.damping, self.ranks)

    @cached_property
    def ranks(self) -> Ints:
        """Of the rows and of the state's parts, for the linear core."""
        model, ranks = self.model, self.model.network.wiring.ranks
        of_law = ranks[model.kirchhoff_entries]
        of_parameters = np.full(model.parameter_count, UNRANKED)
        others = np.full(len(self.row_sigmas) - 2 * len(of_law), UNRANKED)
        return np.concatenate([others, of_law, of_law, *[ranks, of_parameters] * 2])

    def objective(self, residuals: Floats) -> float:
        """rᵀ R⁻¹ r over the rows that are not exact."""
        scaled = residuals * self._precisions
        if not self.rho:
            return float(scaled @ scaled)
        partner, rho = self.pairs
        return float(np.sum(scaled * (scaled - rho * scaled[partner]) / (1 - rho**2)))

    def unweighted(self, multipliers: Floats, sigmas: Floats) -> Floats:
        """R λ with these sigmas, for the first rows of each of some snapshots."""
        if not self.rho:
            return multipliers * sigmas**2
        scaled, (partner, rho), count = multipliers * sigmas, self.pairs, sigmas.shape[-1]
        return sigmas * (scaled + rho[:count] * scaled[:, partner[:count]])

    @cached_property
    def _precisions(self) -> Floats:
        return 1 / np.where(self.row_sigmas, self.row_sigmas, np.inf)

    @cached_property
    def row_sigmas(self) -> Floats:
        further = (np.full(len(each.targets), each.sigmas) for each in self.constraints)
        return np.concatenate([self.sigmas[self.used], *further, self._assumptions[2]])

    @cached_property
    def covariance(self) -> Triplets:
        sigmas = self.row_sigmas
        own = Triplets.diagonal(sigmas**2)
        if not self.rho:
            return own
        partner, rho = self.pairs
        return own.plus(Triplets(own.row, partner, rho * sigmas * sigmas[partner], own.shape))

    @cached_property
    def covariance_root(self) -> Sparse:
        """L with L Lᵀ = R, and a column for each row that is not exact."""
        sigmas, (partner, rho) = self.row_sigmas, self.pairs
        rows = np.arange(len(sigmas))
        shared = np.where(partner < rows, rho, 0)
        values = np.concatenate([sigmas * np.sqrt(1 - shared**2), sigmas * shared])
        root = sparse.csc_array((values, (np.tile(rows, 2), np.append(rows, partner))))
        return root[:, np.flatnonzero(sigmas)]

    def whitener(self, exact_sigma: float) -> Sparse:
        """L⁻¹, with the exact rows taken as readings of this sigma."""
        sigmas, (partner, rho) = (
            np.where(self.row_sigmas, self.row_sigmas, exact_sigma),
            self.pairs,
        )
        rows = np.arange(len(sigmas))
        shared = np.where(partner < rows, rho, 0)
        values = np.concatenate([1 / sigmas, -shared / sigmas[partner]])
        values /= np.tile(np.sqrt(1 - shared**2), 2)
        return sparse.csr_array((values, (np.tile(rows, 2), np.append(rows, partner))))

    @cached_property
    def damping(self) -> Floats:
        network, parameters = self.model.network, self.model.parameter_count
        nodes, size = len(network.nodes), network.state_size
        # With next to no load, the currents that a voltage reading can tell still set the scale.
        least = max(_LEAST_LOAD_PU, _LEAST_DROP_PU * network.usual_admittance)
        load = max(float(np.abs(self.start[nodes:size]).sum()), least)
        spreads = _UNSEEN_SPREAD * np.array([nodes**0.5, load, _UNSEEN_SPREAD] * 2)
        return np.repeat(spreads**-2, [nodes, size - nodes, parameters] * 2)

    @cached_property
    def pairs(self) -> tuple[Ints, Floats]:
        """Each row's correlated partner, and the correlation: zero for a row by itself."""
        rows = np.arange(len(self.row_sigmas))
        row_of = np.full(len(self.values), -1)
        row_of[self.used] = rows[: len(self.used)]
        found = row_of[correlated_partners(self.model)[self.used]]
        partner = rows.copy()
        partner[: len(found)] = np.where(found >= 0, found, rows[: len(found)])
        if self.is_banded:
            bands = np.flatnonzero(self.is_pseudo[self.used])
            partner[bands] = bands
        return partner, self.rho * (partner != rows)

    @cached_property
    def _assumptions(self) -> tuple[Triplets, Floats, Floats]:
        """Linear rows, their targets and their sigmas."""
        priors, law, size = self.priors, self.model.kirchhoff, self.model.state_size
        level = [source_level(self.model.network, self.start)] if self.known_source else []
        rows = Triplets.stacked([*(each.widened(size) for each in (priors.rows, *level)), law])
        targets = np.concatenate([priors.targets, np.ones(len(level)), np.zeros(law.shape[0])])
        return rows, targets, np.append(priors.sigmas, np.zeros(len(level) + law.shape[0]))


class Batch(NamedTuple):
    """How some snapshots differ from a problem, with a row for each. None is as in the problem."""

    targets: Floats
    """Of its first rows: the readings in use, and perhaps the priors."""
    sigmas: Floats | None = None
    """Of the readings in use."""
    loadings: Floats | None = None
    starts: Complexes | None = None
    kirchhoff: Floats | None = None
    phasors: Complexes | None = None
    """The values in these matrices of the model."""

    @property
    def shares_a_matrix(self) -> bool:
        return all(each is None for each in self[1:])


class Linearized(NamedTuple):
    """The linear problem that an estimate solves, at its solution."""

    factorization: Factorization
    basis: Sparse | None
    """From the factorisation's unknowns to the state, if they differ."""
    rows: Ints
    """Which of the problem's rows it has."""


@dataclass(frozen=True, eq=False)
class Estimate:
    problem: Problem
    """What was solved in the end: it lacks any readings that the method rejected."""
    state: Complexes
    converged: bool
    iterations: int
    objective: float

    @property
    def voltages(self) -> Complexes:
        return self.state[: len(self.problem.model.network.nodes)]

    def with_dead_at_zero(self) -> "Estimate":
        """Rounding leaves a trace there, which would have an angle."""
        state, network = self.state.copy(), self.problem.model.network
        if not network.dead_nodes:
            return self
        state[np.flatnonzero(network.is_dead)] = 0
        return replace(self, state=state)

    @cached_property
    def linearized(self) -> Linearized:
        factorization = self.problem.factorize(self.state)
        return Linearized(factorization, None, np.arange(factorization.row_count))

    def models(self, kind: str) -> bool:
        """Whether the method has anything to say of this kind of reading."""
        return True

    def rejected(self, posed: Problem) -> Bools:
        """The readings of the problem as it was posed that the method threw out."""
        return np.isnan(self.problem.values) & ~np.isnan(posed.values)
