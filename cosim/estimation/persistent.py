"""What is off in snapshot after snapshot: a meter's scale, sign or phases, a tap, or the lines.

Each cause moves some readings in a known direction. A linear fit of each snapshot says how far
they have moved that way, and the median over the snapshots tells a lasting error from a stray one.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cosim.arrays import Floats, Ints
from cosim.errors import UnobservableError
from cosim.estimation.bad_data import threshold
from cosim.estimation.fitting import Fit
from cosim.estimation.inference import Inference, Memory
from cosim.estimation.linear import SingularError
from cosim.estimation.linear_fit import LinearFit
from cosim.estimation.parameters import Normal, Parameters
from cosim.estimation.posing import Posed, ProblemBuilder
from cosim.estimation.priors import About
from cosim.metering.adjustables import Adjustable
from cosim.metering.places import ANGLE_KINDS, Channel
from cosim.network.topology import SupplyTree
from cosim.triplets import Triplets

FEWEST_SNAPSHOTS, MOST_SNAPSHOTS = 8, 24
COLUMNS = ["cause", "location", "terminal", "phase", "reading", "size", "or_else"]

_QUANTITIES = {"v": "voltage", "p": "power", "q": "power"}
_QUANTITIES |= dict.fromkeys(("i", "i_re", "i_im"), "current")
_MOST_METERS, _MOST_TRANSFORMERS, _MOST_FINDINGS = 24, 40, 12
_PLAIN_SIGMAS, _WORTH_NAMING_SIGMAS = 4.5, 1.0
_FURTHEST_TAP = 0.2
_AUDIBLE_SIGMAS = 5.0
_MEDIAN_VARIANCE = np.pi / 2
_AS_GOOD = 0.9
"""A cause that explains this share of what the best does is as likely. The model is then blamed."""


class _Cause(NamedTuple):
    cause: str
    location: str
    terminal: int
    phase: str
    reading: str
    channels: Sequence[int] = ()
    instead: Sequence[int] = ()
    """For exchanged phases: the channel that holds what each should."""
    tap: Adjustable | None = None

    @property
    def name(self) -> str:
        names = {"tap": f"the tap of {self.location}", "impedance": "the lines' impedances"}
        return names.get(self.cause, f"the meter at {self.location}")


def stands_out(residuals: pd.DataFrame) -> bool:
    """Whether any channel's normalised residuals keep to one side, or are mostly missing."""
    groups = residuals.groupby(["kind", "location", "terminal", "phase"], sort=False)
    medians, counts = groups["normalized"].median(), groups["normalized"].count()
    is_one_sided = medians.abs() > np.maximum(
        threshold(len(counts), 0.02) * (_MEDIAN_VARIANCE / counts) ** 0.5, 0.8
    )
    return bool(is_one_sided.any() or residuals["estimate"].isna().mean() > 0.5)


def persistent_errors(builder: ProblemBuilder, snapshots: Sequence[Posed]) -> pd.DataFrame:
    taps, inference = _fixed_taps(builder), Inference(builder, snapshots[0].snapshots.devices)
    # With next to no sigma, the impedances are held, and can still be asked about.
    error = max(builder.assumptions.impedance_error, 1e-4)
    parameters = Parameters(builder.metered, replace(builder.assumptions, impedance_error=error))
    fits = []
    for snapshot in snapshots:
        with suppress(UnobservableError, SingularError):
            fit = inference(snapshot, Memory()).topology.fit
            fits += (
                [_Snapshot(builder, parameters, snapshot, fit, taps)] if fit.guide.converged else []
            )
    if len(fits) < FEWEST_SNAPSHOTS:
        return pd.DataFrame(columns=COLUMNS)
    causes = list(_of_meters(builder, np.median([each.normalized for each in fits], axis=0)))
    causes += [_Cause("tap", t.device.branch, t.device.winding, "", "", tap=t) for t in taps]
    causes.append(_Cause("impedance", "", 0, "", ""))
    scores, *covariances = map(np.array, zip(*(each.along(causes) for each in fits), strict=True))
    is_dead = np.mean([each.is_silent for each in fits], axis=0) > 0.5
    dead = (builder.model.channels[each] for each in np.flatnonzero(is_dead))
    rows = [*_dead_meters(dead), *_named(builder, causes, scores, *covariances)]
    return pd.DataFrame(rows, columns=COLUMNS)


class _Snapshot:
    """The linear fit of all its readings, with no prior widened and the fixed taps held."""

    def __init__(
        self,
        builder: ProblemBuilder,
        parameters: Parameters,
        snapshot: Posed,
        fit: Fit,
        taps: Sequence[Adjustable],
    ) -> None:
        found, written = fit.posed.hypothesis, builder.metered.as_written
        settings = {device: written[device] for each in taps for device in each.devices}
        settings |= found.settings
        unknowns = {each: Normal(each.among(settings), 0.0) for each in taps} | dict(found.unknowns)
        hypothesis = replace(
            found, settings=settings, unknowns=unknowns, prior_sigmas={}, pseudo_sigmas={}
        )
        plain = builder.moved(snapshot.problem, fit.plain.model.network, fit.guide.state)
        self.is_silent = (
            np.isnan(fit.posed.problem.values) & ~np.isnan(plain.values) & ~plain.is_pseudo
        )
        posed = parameters.added_to(plain.without(self.is_silent), snapshot.spread, hypothesis)
        self._problem = problem = posed.problem
        self._fit = LinearFit(
            problem, Triplets.of(sparse.csr_array((0, 2 * len(problem.start)))), np.empty(0, int)
        )
        self._multipliers = self._fit.widened({}).solution
        self._tap_rows = dict(zip(unknowns, posed.rows_of(About.SETTING).tolist(), strict=True))
        self._impedance_rows = posed.rows_of(About.IMPEDANCE).tolist()
        self._real = real = problem.used[~problem.is_pseudo[problem.used]]
        self._row_of = {channel: row for row, channel in enumerate(real.tolist())}
        self.normalized = np.zeros(builder.real_count)
        variances = np.maximum(self._fit.variances[: len(real)], 1e-6 / problem.sigmas[real] ** 2)
        self.normalized[real] = self._multipliers[: len(real)] / np.sqrt(variances)

    def along(self, causes: Sequence[_Cause]) -> tuple[Floats, Floats, Floats]:
        """Each cause's score; the scores' covariance; and the part of that from meters' noise."""
        problem, entries = self._problem, dict[int, dict[int, float]]()
        for column, cause in enumerate(causes):
            if cause.tap:
                entries.setdefault(self._tap_rows[cause.tap], {})[column] = -1.0
            for at in self._impedance_rows if cause.cause == "impedance" else ():
                entries.setdefault(at, {})[column] = 1.0
            shifts = problem.values[list(cause.channels)]
            if cause.instead:
                shifts = shifts - problem.values[list(cause.instead)]
                is_angle = np.isin(problem.model.kinds[list(cause.channels)], ANGLE_KINDS)
                shifts = np.where(is_angle, (shifts + np.pi) % (2 * np.pi) - np.pi, shifts)
            # A reading of next to nothing is all noise, which would always seem to point its way.
            shifts = shifts * (
                np.abs(shifts) > _AUDIBLE_SIGMAS * problem.sigmas[list(cause.channels)]
            )
            for channel, shift in zip(cause.channels, np.nan_to_num(shifts).tolist(), strict=True):
                if channel in self._row_of:
                    entries.setdefault(self._row_of[channel], {})[column] = shift
        rows, directions = np.array(list(entries), int), np.zeros((len(entries), len(causes)))
        for row, by_cause in zip(directions, entries.values(), strict=True):
            row[list(by_cause)] = list(by_cause.values())
        spread, count = self._fit.columns(rows) @ directions, len(self._real)
        of_noise = spread[:count].T @ (problem.covariance.tocsr()[:count, :count] @ spread[:count])
        return self._multipliers[rows] @ directions, directions.T @ spread[rows], of_noise


def _fixed_taps(builder: ProblemBuilder) -> list[Adjustable]:
    """Of the transformers that no control moves, those with most voltage readings behind them."""
    metered, tree = builder.metered, SupplyTree(builder.metered.network_with({}))
    regulated, nodes = {device.branch for device in metered.devices}, metered.network.nodes
    read = (c.location for c in builder.model.channels[: builder.real_count] if c.kind == "v")
    above = [
        name
        for bus in dict.fromkeys(read)
        for name in dict.fromkeys(
            n for at in nodes.at[bus].values() for n in tree.branches_above(at)
        )
        if name.startswith("transformer.") and name not in regulated
    ]
    names = pd.Series(above, dtype=object).value_counts(sort=True).index[:_MOST_TRANSFORMERS]
    return [Adjustable(bank) for bank in metered.together([metered.device(n, 2) for n in names])]


def _of_meters(builder: ProblemBuilder, normalized: Floats) -> Iterator[_Cause]:
    channels, meters = builder.model.channels, dict[tuple[str, int], list[int]]()
    for index, channel in enumerate(channels[: builder.real_count]):
        meters.setdefault((channel.location, channel.terminal), []).append(index)
    worst = sorted(meters, key=lambda place: -np.abs(normalized[meters[place]]).max())
    for place in worst[:_MOST_METERS]:
        own = meters[place]
        phases = list(dict.fromkeys(channels[each].phase for each in own))
        for quantity in dict.fromkeys(_QUANTITIES.values()):
            for phase in dict.fromkeys(["", *phases] if len(phases) > 1 else [""]):
                scaled = [
                    each
                    for each in own
                    if _QUANTITIES.get(channels[each].kind) == quantity
                    and phase in ("", channels[each].phase)
                ]
                if scaled:
                    yield _Cause("bias", *place, phase, quantity, scaled)
        index_of = {channels[each]: each for each in own}
        for order in list(permutations(phases))[1:] if len(phases) <= 3 else ():
            moved = {old: new for old, new in zip(phases, order, strict=True) if old != new}
            pairs = [
                (
                    each,
                    index_of.get(channels[each]._replace(phase=moved[channels[each].phase]), each),
                )
                for each in own
                if channels[each].phase in moved
            ]
            wrong, instead = zip(*pairs, strict=True)
            yield _Cause("phase", *place, " ".join(sorted(moved)), "", wrong, instead)


def _dead_meters(channels: Iterable[Channel]) -> Iterator[tuple[object, ...]]:
    phases: dict[tuple[str, int], dict[str, None]] = {}
    for each in channels:
        phases.setdefault((each.location, each.terminal), {})[each.phase] = None
    for (location, terminal), of_meter in phases.items():
        yield "dead", location, str(terminal or ""), " ".join(of_meter), "", np.nan, ""


def _named(
    builder: ProblemBuilder, causes: Sequence[_Cause], scores: Floats, total: Floats, noise: Floats
) -> Iterator[tuple[object, ...]]:
    """The plainest cause, then the plainest of what it leaves. Snapshots are the first axis."""
    kinds, first = np.array([each.cause for each in causes]), np.einsum("tcc->tc", total).copy()
    for _ in range(_MOST_FINDINGS):
        variances = np.einsum("tcc->tc", total)
        variances = np.where(variances > 1e-6 * first + 1e-9, variances, np.inf)
        sigmas = np.median(scores / np.sqrt(variances), axis=0)
        sizes = np.median(scores / variances, axis=0)
        of_noise = np.clip(np.median(np.einsum("tcc->tc", noise) / variances, axis=0), 0, 1)
        # Noise averages out over the snapshots. What the priors get wrong may not.
        scatter = np.sqrt(1 - of_noise + of_noise * _MEDIAN_VARIANCE / len(scores))
        is_reversed = (kinds == "bias") & (np.abs(sizes - 2) < 0.35)
        is_plain = np.abs(sigmas) > np.maximum(_PLAIN_SIGMAS * scatter, _WORTH_NAMING_SIGMAS)
        is_plain &= np.select(
            [kinds == "phase", kinds == "bias"],
            [np.abs(sizes - 1) < 0.2, is_reversed | (of_noise > 0.1)],
            np.abs(sizes) < np.where(kinds == "tap", _FURTHEST_TAP, 1),
        )
        if not is_plain.any():
            return
        savings = scores * (2 * sizes) - sizes**2 * np.where(np.isinf(variances), 0, variances)
        gains = is_plain * np.median(savings, axis=0)
        near: Ints = np.flatnonzero(
            is_plain & (gains >= gains.max() - (1 - _AS_GOOD) * abs(gains.max()))
        )
        best = max(near.tolist(), key=lambda each: (not causes[each].channels, gains[each]))
        shares = total[:, :, best] / variances[:, best, None]
        scores = scores - shares * scores[:, best, None]
        left = np.median(scores / np.sqrt(variances), axis=0)
        rivals = [causes[n].name for n in near.tolist() if abs(left[n]) < abs(sigmas[n]) / 2]
        others = ", or ".join(name for name in dict.fromkeys(rivals) if name != causes[best].name)
        yield _row(builder, causes[best], float(sizes[best]), bool(is_reversed[best]), others)
        total, noise = (_without(matrix, shares, best) for matrix in (total, noise))


def _without(covariances: Floats, shares: Floats, cause: int) -> Floats:
    """Of the scores, once each has lost its share of one cause's."""
    halfway = covariances - shares[:, :, None] * covariances[:, None, cause]
    return halfway - halfway[:, :, cause, None] * shares[:, None]


def _row(
    builder: ProblemBuilder, cause: _Cause, size: float, is_reversed: bool, others: str
) -> tuple[object, ...]:
    """The size is in percent, but that of a tap is its ratio."""
    kind = "reversed" if is_reversed else cause.cause
    if cause.tap:
        size += cause.tap.among(builder.metered.as_written)
    elif kind == "impedance":
        size *= 100
    else:
        size = 100 * size / (1 - size) if kind == "bias" and size != 1 else np.nan
    return kind, cause.location, str(cause.terminal or ""), cause.phase, cause.reading, size, others
