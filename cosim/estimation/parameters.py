"""A problem with all that is uncertain beside the state: loads, source, impedances and settings.

The parameters follow the port currents in the state: the loads' variables, the lines' errors, and
each tap or bank that may be off its setting. Active power goes by real parts and voltage by
imaginary ones, as the decoupled methods need.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints, Sparse
from cosim.estimation.load_prior import LoadSpread
from cosim.estimation.priors import About, Priors
from cosim.estimation.problem import Problem
from cosim.estimation.source_rows import source_priors
from cosim.metering.adjustables import Adjustable
from cosim.metering.model import MeasurementModel, as_parts
from cosim.metering.network import MeteredNetwork
from cosim.metering.noise import SIGMAS_IN_AN_ERROR
from cosim.network.equipment import Device
from cosim.options.estimation import Assumptions
from cosim.triplets import Triplets

_OF_ONE_LINE = 0.5
"""What one line errs alone, against what all err together. An impedance's angle errs as little."""


class Normal(NamedTuple):
    mean: float
    sigma: float


@dataclass(frozen=True, eq=False)
class Hypothesis:
    settings: Mapping[Device, float]
    """The network is built at these."""
    unknowns: Mapping[Adjustable, Normal] = field(default_factory=dict)
    relays: Mapping[Adjustable, float] = field(default_factory=dict)
    """The regulators that are taken to be within their bands, each with a sigma in its volts."""
    prior_sigmas: Mapping[int, float] = field(default_factory=dict)
    pseudo_sigmas: Mapping[int, float] = field(default_factory=dict)
    """Sigmas that have been widened: of priors by their numbers, and of channels."""
    is_turned: bool = False
    scatter: float = 1.0
    """How many times more than expected each load strays by itself."""


class Sensed(NamedTuple):
    """What a relay senses at the start, and the row by which that changes."""

    value: float
    row: Triplets


@dataclass(frozen=True, eq=False)
class Parametrized:
    problem: Problem
    hypothesis: Hypothesis
    sensed: Mapping[Adjustable, Sensed]

    @cached_property
    def parts(self) -> dict[Adjustable, int]:
        """Where each unknown setting's offset lies among the state's parts."""
        unknowns, end = self.hypothesis.unknowns, 2 * self.problem.model.state_size
        return {each: end - len(unknowns) + place for place, each in enumerate(unknowns)}

    def rows_of(self, about: About) -> Ints:
        return self.problem.first_prior + np.flatnonzero(self.problem.priors.about == about)

    def settings_in(self, state: Complexes) -> dict[Adjustable, float]:
        built, size = self.hypothesis.settings, len(state)
        return {each: each.among(built) + state[at - size].imag for each, at in self.parts.items()}


class Parameters:
    def __init__(self, metered: MeteredNetwork, assumptions: Assumptions) -> None:
        self._metered = metered
        self._unbalance = assumptions.unbalance_pct / 100 / SIGMAS_IN_AN_ERROR
        self._impedance = assumptions.impedance_error / 100 / SIGMAS_IN_AN_ERROR
        branches = metered.network.branches
        is_line = np.array([each.kind == "line" and each.length_km != 0 for each in branches.items])
        self._line_rows = np.flatnonzero(is_line[branches.row_branch] & (self._impedance > 0))
        self._lines = np.unique(branches.row_branch[self._line_rows], return_inverse=True)[1]
        self._of_source = source_priors(metered.network, metered.solved, self._unbalance)

    @property
    def follow_the_flows(self) -> bool:
        """Whether a problem must be posed again once the flows are known."""
        return len(self._line_rows) > 0

    def added_to(
        self, plain: Problem, spread: LoadSpread | None, hypothesis: Hypothesis
    ) -> Parametrized:
        """`plain` is on the hypothesis's network, and its start is a state of that."""
        network, size = plain.model.network, plain.model.network.state_size
        priors = [self._of_source]
        if hypothesis.is_turned:
            priors = [source_priors(network, plain.start, self._unbalance, True)]
        sigmas, load_parts = plain.sigmas.copy(), np.empty(0, dtype=int)
        if np.isnan(plain.values[plain.is_pseudo]).all():
            spread = None
        if spread:
            plain, load_parts = spread.beside_meters(plain), _packed(spread)
            sigmas[plain.is_pseudo] = hypothesis.scatter * spread.port_sigmas
        sigmas[list(hypothesis.pseudo_sigmas)] = list(hypothesis.pseudo_sigmas.values())

        of_loads = int(load_parts.max(initial=-1)) // 2 + 1
        of_lines = int(self._lines.max(initial=-2)) + 2
        whole = size + of_loads + of_lines + len(hypothesis.unknowns)
        if spread:
            about = np.full(2 * of_loads, About.NOTHING_DOUBTFUL)
            about[load_parts] = spread.about
            scales = np.where(about == About.OWN, hypothesis.scatter, 1.0)
            priors.append(Priors.on_parts(_parts(size, of_loads, whole), whole, 0.0, scales, about))
        if of_lines:
            shares = np.kron([1, *[_OF_ONE_LINE] * (of_lines - 1)], [1, _OF_ONE_LINE])
            parts = _parts(size + of_loads, of_lines, whole)
            about = np.where(parts == parts[0], About.IMPEDANCE, About.NOTHING_DOUBTFUL)
            priors.append(Priors.on_parts(parts, whole, 0.0, self._impedance * shares, about))
        model = plain.model
        if whole > size:
            model = self._model(plain, spread, load_parts, hypothesis, whole)
        start = np.concatenate([plain.start, np.zeros(whole - size, complex)])
        sensed = _sensed(model, start, hypothesis)
        relays = {each: sigma for each, sigma in hypothesis.relays.items() if each in sensed}
        hypothesis = replace(hypothesis, relays=relays)
        assumed = Priors.joined([*priors, *_of_settings(hypothesis, sensed, start)], whole)
        assumed.sigmas[list(hypothesis.prior_sigmas)] = list(hypothesis.prior_sigmas.values())
        problem = replace(plain, model=model, sigmas=sigmas, start=start, assumed=assumed)
        return Parametrized(problem, hypothesis, sensed)

    def _model(
        self,
        plain: Problem,
        spread: LoadSpread | None,
        load_parts: Ints,
        hypothesis: Hypothesis,
        whole: int,
    ) -> MeasurementModel:
        size, loadings, currents = plain.model.network.state_size, None, None
        if spread:
            given, real = spread.loadings, len(plain.values) - len(spread.port_sigmas)
            parts = _parts(size, int(load_parts.max()) // 2 + 1, whole)[load_parts]
            shape = len(plain.values), 2 * whole
            loadings = Triplets(given.row + real, parts[given.col], given.data, shape)
        if hypothesis.unknowns or self.follow_the_flows:
            currents = self._currents(plain, hypothesis, whole)
        return replace(
            plain.model,
            parameter_count=whole - size,
            parameter_currents=currents,
            loadings=loadings,
        )

    def _currents(self, plain: Problem, hypothesis: Hypothesis, whole: int) -> Sparse:
        network = plain.model.network
        size = network.state_size
        branches = network.branches
        voltages = plain.start[: len(network.nodes)]
        first = whole - size - len(hypothesis.unknowns)
        entries: list[tuple[Complexes, Ints, Ints]] = []
        rows: Ints = self._line_rows
        currents = (network.y_rows @ voltages)[rows] if len(rows) else voltages[:0]
        common = first - self._lines.max(initial=0) - 2  # it comes before the lines' own errors
        entries += [(currents, rows, 0 * rows + common), (currents, rows, common + 1 + self._lines)]
        grounded = np.append(voltages, 0)
        for column, each in enumerate(hypothesis.unknowns, start=first):
            for device in each.devices:
                rows = branches.rows(device.branch).ravel()
                slope = self._metered.slope(device, each.among(hypothesis.settings), network)
                currents = slope @ grounded[branches.row_node[rows]]
                entries.append((-1j * currents, rows, 0 * rows + column))
        currents, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((currents, places), (len(branches.row_node), whole - size))


def _packed(spread: LoadSpread) -> Ints:
    """Each variable's place among pairs: first in one if it moves P, and second if only Q."""
    is_reactive = spread.is_reactive
    return np.where(is_reactive, 2 * np.cumsum(is_reactive) - 1, 2 * np.cumsum(~is_reactive) - 2)


def _parts(first: int, count: int, size: int) -> Ints:
    """The real and the imaginary part of each of some entries of a state, pair by pair."""
    return np.add.outer(np.arange(first, first + count), [0, size]).astype(int).ravel()


def _sensed(
    model: MeasurementModel, start: Complexes, hypothesis: Hypothesis
) -> dict[Adjustable, Sensed]:
    found, relayed = {}, [each for each in hypothesis.unknowns if each.relay]
    extended = model.extension @ start if relayed else start
    for each in relayed:
        assert each.relay is not None
        tangent = each.relay.sensed(extended, model.network.state_size)
        if tangent and tangent.value:
            matrix = model.extension
            spans = [range(*matrix.indptr[entry : entry + 2]) for entry in tangent.entries.tolist()]
            entries = np.array([entry for span in spans for entry in span], dtype=int)
            slopes = tangent.slopes.repeat([len(span) for span in spans]) * matrix.data[entries]
            row = Triplets.real(slopes, 0 * entries, matrix.indices[entries], (1, len(start)))
            found[each] = Sensed(tangent.value, row)
    return found


def _of_settings(
    hypothesis: Hypothesis, sensed: Mapping[Adjustable, Sensed], start: Complexes
) -> list[Priors]:
    if not (unknowns := hypothesis.unknowns):
        return []
    size, parts = len(start), as_parts(start)
    entries = np.arange(size - len(unknowns), size)
    means, sigmas = np.transpose(list(unknowns.values()))
    offsets: Floats = means - [each.among(hypothesis.settings) for each in unknowns]
    priors = [
        Priors.on_parts(entries, size, 0.0, 0.0, About.NOTHING_DOUBTFUL),
        Priors.on_parts(entries + size, size, offsets, sigmas, About.SETTING),
    ]
    for each, sigma in hypothesis.relays.items():
        assert each.relay is not None
        value, row = sensed[each]
        target = sum(each.relay.band) / 2 - value + row.times(parts)
        priors.append(Priors(row, target, np.array([sigma]), np.array([About.RELAY])))
    return priors
