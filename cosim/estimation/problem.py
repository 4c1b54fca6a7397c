"""One snapshot to estimate, and the answer that an estimator gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.estimation.linear import Factorization
from cosim.estimation.priors import Priors
from cosim.estimation.source_rows import source_level, source_priors
from cosim.metering.constraints import Constraints
from cosim.metering.model import MeasurementModel, widened
from cosim.metering.noise import correlated_partners
from cosim.metering.places import PHASOR_KINDS
from cosim.options.types import LinearStepName

_UNSEEN_SPREAD = 100
"""The spread of a state that nothing reads: this many times the feeder's whole load or voltage."""
_LEAST_LOAD_PU, _LEAST_DROP_PU = 1e-3, 1e-4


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
    def used(self) -> Ints:
        return np.flatnonzero(~np.isnan(self.values))

    @cached_property
    def has_phasors(self) -> bool:
        return bool(np.isin(self.model.kinds[self.used], PHASOR_KINDS).any())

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
        return replace(self, values=values)

    def without_parameters(self) -> "Problem":
        """They all have priors, so this is as observable."""
        model = replace(self.model, parameter_currents=None, loadings=None)
        return replace(self, model=model, start=self.start[: model.state_size], assumed=None)

    def with_displaced(self) -> "Problem":
        if self.displaced is None:
            return self
        return replace(self, values=np.where(np.isnan(self.displaced), self.values, self.displaced))

    def residuals(self, state: Complexes) -> Floats:
        """Of every row, for one state or for one a row."""
        rows, targets, _ = self._assumptions
        of_readings = self.model.residuals(self.values, state)[..., self.used]
        parts = np.concatenate([state.real, state.imag], axis=-1)
        of_constraints = [constraints.residuals(state) for constraints in self.constraints]
        return np.concatenate([of_readings, *of_constraints, targets - (rows @ parts.T).T], axis=-1)

    def rows(self, state: Complexes, jacobian: Sparse | None = None) -> Sparse:
        """`jacobian` is the model's at that state, for a caller who has it already."""
        jacobian = self.model.jacobian(state) if jacobian is None else jacobian
        of_constraints = [constraints.jacobian(state) for constraints in self.constraints]
        return sparse.vstack([jacobian[self.used], *of_constraints, self.linear_rows])

    def gradient(self, state: Complexes, jacobian: Sparse, multipliers: Floats) -> Floats:
        """The transpose of `rows` times the multipliers, without stacking them."""
        spread, end = np.zeros(len(self.values)), len(self.used)
        spread[self.used] = multipliers[:end]
        gradient: Floats = spread @ jacobian + multipliers[self.first_prior :] @ self.linear_rows
        for each in self.constraints:
            gradient += multipliers[end : (end := end + len(each.targets))] @ each.jacobian(state)
        return gradient

    @property
    def linear_rows(self) -> Sparse:
        """The last rows, which do not depend on the state."""
        return self._assumptions[0]

    @property
    def linear_targets(self) -> Floats:
        return self._assumptions[1]

    def factorize(self, state: Complexes, jacobian: Sparse | None = None) -> Factorization:
        is_parameter = np.tile(np.arange(len(state)) >= self.model.network.state_size, 2)
        return Factorization(
            self.rows(state, jacobian), self.covariance, self.damping, is_parameter
        )

    def objective(self, residuals: Floats) -> float:
        """rᵀ R⁻¹ r over the rows that are not exact."""
        scaled = residuals / np.where(self.row_sigmas > 0, self.row_sigmas, np.inf)
        partner, rho = self.pairs
        return float(np.sum(scaled * (scaled - rho * scaled[partner]) / (1 - rho**2)))

    @cached_property
    def row_sigmas(self) -> Floats:
        further = (np.full(len(each.targets), each.sigmas) for each in self.constraints)
        return np.concatenate([self.sigmas[self.used], *further, self._assumptions[2]])

    @cached_property
    def covariance(self) -> Sparse:
        sigmas, (partner, rho) = self.row_sigmas, self.pairs
        rows = np.arange(len(sigmas))
        values = np.concatenate([sigmas**2, rho * sigmas * sigmas[partner]])
        return sparse.csr_array((values, (np.tile(rows, 2), np.append(rows, partner))))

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
        network, entries = self.model.network, np.arange(self.model.state_size)
        nodes, size = len(network.nodes), network.state_size
        # With next to no load, the currents that a voltage reading can tell still set the scale.
        least = max(_LEAST_LOAD_PU, _LEAST_DROP_PU * network.usual_admittance)
        load = max(float(np.abs(self.start[nodes:size]).sum()), least)
        spreads = np.select([entries < nodes, entries < size], [nodes**0.5, load], _UNSEEN_SPREAD)
        return np.tile((_UNSEEN_SPREAD * spreads) ** -2, 2)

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
    def _assumptions(self) -> tuple[Sparse, Floats, Floats]:
        """Linear rows, their targets and their sigmas."""
        priors, law, size = self.priors, self.model.kirchhoff, self.model.state_size
        level = [source_level(self.model.network, self.start)] if self.known_source else []
        rows = sparse.vstack([*(widened(each, size) for each in (priors.rows, *level)), law])
        targets = np.concatenate([priors.targets, np.ones(len(level)), np.zeros(law.shape[0])])
        return rows, targets, np.append(priors.sigmas, np.zeros(len(level) + law.shape[0]))


class Linearized(NamedTuple):
    """The linear problem that an estimate solves, at its solution."""

    factorization: Factorization
    basis: Sparse
    """From the factorisation's unknowns to the state."""
    rows: Ints
    """Which of the problem's rows it has."""
    covariance_root: Sparse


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
        state[np.flatnonzero(network.is_dead)] = 0
        return replace(self, state=state)

    def linearized(self) -> Linearized:
        problem, state = self.problem, self.state
        factorization = problem.factorize(state)
        basis = sparse.eye_array(factorization.state_count)
        rows = np.arange(factorization.row_count)
        return Linearized(factorization, basis, rows, problem.covariance_root)

    def models(self, kind: str) -> bool:
        """Whether the method has anything to say of this kind of reading."""
        return True

    def rejected(self, posed: Problem) -> Bools:
        """The readings of the problem as it was posed that the method threw out."""
        return np.isnan(self.problem.values) & ~np.isnan(posed.values)
