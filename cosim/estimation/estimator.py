"""The public `Estimator`."""

import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cosim.arrays import Bools, Floats
from cosim.errors import CosimError, InputError, counted, require, with_arguments
from cosim.estimation.alike import solve_alike
from cosim.estimation.answer import Answer
from cosim.estimation.estimates import Estimates
from cosim.estimation.inference import Inference, Memory
from cosim.estimation.methods import find_method
from cosim.estimation.model import EstimationModel
from cosim.estimation.persistent import MOST_SNAPSHOTS, persistent_errors
from cosim.estimation.posing import ProblemBuilder, Series
from cosim.estimation.state import State
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.metering.arrays import snapshots_of_arrays
from cosim.metering.meters import Meters
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import Channel
from cosim.metering.snapshots import Snapshots, read_snapshots
from cosim.metering.sources import Source
from cosim.options.docstrings import documented
from cosim.options.estimation import Assumptions, EstimatorOptions, Tuning
from cosim.options.sampling import SamplerOptions
from cosim.options.types import (
    Function,
    LinearStepName,
    MethodName,
    PathLike,
    PseudoSource,
    Stamps,
    TableSource,
    TableSources,
)
from cosim.sampling.expectation import FEWEST_DAYS, Expectation
from cosim.sampling.sampler import Sampler
from cosim.simulation.step import Step
from cosim.tables.inputs import Inputs
from cosim.tables.table import Table


@documented(
    EstimatorOptions,
    feeder="The feeder model that the estimator uses.",
    meters="The meters, or their plan. They say which channel each column of an array holds, and "
    "give a sigma to any reading that has none. If they are balanced, the estimator is too.",
)
class Estimator:
    """Estimates a feeder's voltages from readings. Build it once, and call it for each snapshot.

    Loads and generators with no reading get pseudo-readings. These come from `history` if you give
    one, and from the ratings otherwise.

    Examples
    --------
    >>> feeder = cosim.Feeder("ieee13")
    >>> meters = cosim.Meters(feeder)
    >>> estimator = cosim.Estimator(feeder, meters, pseudo_from="history")
    >>> step = next(cosim.Simulation(feeder).run(cosim.Sampler(feeder).draw()))
    >>> state = estimator(meters.read(step))
    >>> bool(abs(state.v_pu - step.v_pu).max() < 0.005)
    True
    """

    def __init__(
        self,
        feeder: Feeder | PathLike,
        meters: Meters | TableSource | None = None,
        *,
        method: MethodName | Function = EstimatorOptions.method,
        balanced: bool = False,
        pseudo: bool = True,
        pseudo_error: float = EstimatorOptions.pseudo_error,
        pseudo_from: PseudoSource | None = None,
        pseudo_band: float | None = None,
        rho: float = EstimatorOptions.rho,
        known_source: bool = False,
        source_unbalance: float | None = None,
        impedance_error: float = EstimatorOptions.impedance_error,
        linear_step: LinearStepName = EstimatorOptions.linear_step,
        kernel: float | None = None,
        history: TableSources | None = None,
        reactive: TableSources | None = None,
        start: str | None = None,
        step: str | None = None,
        timezone: str | None = None,
        stamps: Stamps | None = None,
        unit: str | None = None,
        assign: TableSource | None = None,
    ) -> None:
        options, inputs = EstimatorOptions.pick(locals()), Inputs()
        opened = open_feeder(Inputs(), feeder)
        if meters is not None and not isinstance(meters, Meters):
            meters = Meters(opened, meters, balanced=balanced)
        if meters:
            is_alike = meters._options.balanced or not balanced
            require(
                is_alike,
                "A balanced estimator needs balanced meters, but these read each phase. Create "
                "the meters with `balanced=True` too.",
            )
            balanced = meters._options.balanced
        metered = MeteredNetwork(opened, balanced)
        inputs.note(*metered.remarks())
        assumptions, expectation = options.assumptions, None
        if assumptions.pseudo_from == "history":
            cases = {opened._case_name: opened}
            expectation = Sampler._of_cases(
                inputs, cases, SamplerOptions.of(options)
            )._expectation()
        self._assemble(inputs, metered, method, Tuning.of(options), assumptions, expectation)
        self._meters = meters

    def __call__(
        self,
        readings: TableSource | ArrayLike,
        *,
        sigmas: ArrayLike | None = None,
        times: ArrayLike | None = None,
        tags: TableSource | None = None,
        window: str | None = None,
        deviations: bool = True,
    ) -> State:
        """Estimate one snapshot, or many.

        Parameters
        ----------
        readings : DataFrame, path or array
            A table in the form that `Meters.read` returns and `estimate` takes, or a list of
            DataFrames in that form. It may hold one snapshot or many. You can also give only the
            values, as an array in the order of `Meters.channels`. That array is a vector for one
            snapshot, or has a row for each snapshot. NaN marks a missing reading.
        sigmas : array, optional
            The standard deviations of an array of readings, in the same units. By default they
            come from the meter plan.
        times : array, optional
            The date and time of each snapshot in an array of readings. Pseudo-readings from a
            history need them.
        tags : DataFrame or path, optional
            The tag map, if the table is an export from a SCADA system or historian.
        window : str, optional
            A length of time, such as "1min". The rows of a table that fall within one such window
            make one snapshot.
        deviations : bool, default True
            Whether to compute the standard deviations and p-values, which takes longer.

        Returns
        -------
        State
            If only some of the snapshots cannot be estimated, their values are NaN and a warning
            is given.

        Raises
        ------
        UnobservableError, ConvergenceError
            If no snapshot can be estimated.

        Examples
        --------
        >>> meters = cosim.Meters("ieee13")
        >>> day = cosim.Simulation("ieee13").run(cosim.Sampler("ieee13").draw().iloc[:24])
        >>> values = [meters.read(step)["value"] for step in day]
        >>> cosim.Estimator("ieee13", meters)(np.array(values), deviations=False).v_pu.shape
        (24, 38)
        """
        estimator, snapshots, is_one = self._snapshots(readings, sigmas, times, tags, window)
        found = estimator._estimates(snapshots, deviations)
        state, failed = State(snapshots.readings.times, found, is_one), ~found.statuses["converged"]
        if failed.any():
            count = counted(int(failed.sum()), "snapshot")
            reason = with_arguments(found.statuses["problem"][failed][0])
            warnings.warn(f"There is no estimate for {count}. {reason}", stacklevel=2)
        return state

    def model(self, readings: TableSource) -> EstimationModel:
        """The equations of one snapshot, including this estimator's pseudo-readings.

        Parameters
        ----------
        readings : DataFrame or path
            The readings of one snapshot, in the form that `Meters.read` returns.

        Returns
        -------
        EstimationModel
            It holds h(x), its Jacobian, the covariance of the readings, and the constraints.

        Examples
        --------
        >>> readings = cosim.measure("ieee13").readings.query("time == time.max()")
        >>> model = cosim.Estimator("ieee13").model(readings)
        >>> model.covariance.shape == (len(model.z), len(model.z))
        True
        """
        self._latest_inputs = Inputs()
        estimator, snapshots = self._read(self._latest_inputs, readings)
        require(
            len(snapshots) == 1,
            f"`model` takes one snapshot, but these readings have {len(snapshots):,}. Select the "
            f"rows of one time.",
        )
        if snapshots.refusals[0]:
            raise InputError(snapshots.refusals[0])
        builder = estimator._builder(snapshots.readings.channels)
        return EstimationModel(builder.as_reported(Series(builder, snapshots).posed(0)))

    @property
    def notes(self) -> list[str]:
        """What the estimator assumes, and what it assumed or left out in the latest readings."""
        return list(map(with_arguments, self._inputs.notes + self._latest_inputs.notes))

    def __repr__(self) -> str:
        assumptions = self._assumptions
        pseudo = (
            f"pseudo-readings from {assumptions.pseudo_from}"
            if assumptions.pseudo
            else "no pseudo-readings"
        )
        return f"<Estimator of {self._metered.feeder._title}: {self._method.name}, {pseudo}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest_builder": None, "_latest_inference": None}

    @classmethod
    def _simulated(
        cls,
        inputs: Inputs,
        meters: Meters,
        method: MethodName | Function,
        options: Assumptions,
        expectation: Expectation | None,
    ) -> Self:
        """The estimator of a simulated study. Only there can pseudo-readings be a forecast."""
        estimator = cls.__new__(cls)
        tuning, assumptions = Tuning.of(options), Assumptions.of(options)
        estimator._assemble(inputs, meters._metered, method, tuning, assumptions, expectation)
        estimator._meters = meters
        return estimator

    def _assemble(
        self,
        inputs: Inputs,
        metered: MeteredNetwork,
        method: MethodName | Function,
        tuning: Tuning,
        assumptions: Assumptions,
        expectation: Expectation | None,
    ) -> None:
        self._inputs, self._metered, self._expectation = inputs, metered.prepared(), expectation
        self._asked, self._assumptions = (method, tuning), assumptions
        self._method = find_method(method, tuning, metered)
        self._latest_inputs = Inputs()
        self._latest_builder: ProblemBuilder | None = None
        self._latest_inference: Inference | None = None
        self._whole: dict[frozenset[str], Self | None] = {}
        inputs.note(*self._method.remarks(metered.network, assumptions), *assumptions.remarks)
        if expectation and expectation.is_short and assumptions.are_loads_correlated:
            inputs.note(
                f"The history has fewer than {FEWEST_DAYS} days, so it cannot show how the loads "
                f"vary. Each load therefore also gets the error that --pseudo-error sets."
            )

    def _snapshots(
        self,
        readings: Any,
        sigmas: ArrayLike | None,
        times: ArrayLike | None,
        tags: TableSource | None,
        window: str | None,
    ) -> tuple[Self, Snapshots, bool]:
        """Returns what `_read` does, for arrays too, and whether one snapshot was given."""
        self._latest_inputs = Inputs()
        if (
            isinstance(readings, list | tuple)
            and readings
            and isinstance(readings[0], pd.DataFrame)
        ):
            readings = pd.concat(readings, ignore_index=True)
        if isinstance(readings, pd.DataFrame | str | os.PathLike):
            is_plain = sigmas is None and times is None
            require(
                is_plain,
                "`sigmas` and `times` apply only to an array of readings. In a table, use the "
                "columns sigma and time.",
            )
            estimator, snapshots = self._read(self._latest_inputs, readings, tags, window)
            return estimator, snapshots, len(snapshots) == 1
        require(
            tags is None and window is None,
            "`tags` and `window` apply only to a table of readings, and not to an array.",
        )
        require(
            not isinstance(readings, Step),
            "The estimator takes readings, and not a step. Give it `meters.read(step)`.",
        )
        if self._meters is None:
            raise InputError(
                "The readings are not a table, so the estimator needs `meters` to know what each "
                "value is. Create it with `meters`, or give a DataFrame or the path of a file."
            )
        snapshots = snapshots_of_arrays(self._meters, self._metered, readings, sigmas, times)
        require(
            not self._expectation or times is not None,
            "Give `times` too, because pseudo-readings from a history depend on the date and hour.",
        )
        return self, snapshots, np.ndim(readings) == 1

    def _read(
        self,
        inputs: Inputs,
        readings: TableSource,
        tags: TableSource | None = None,
        window: str | None = None,
        plan: Table | None = None,
    ) -> tuple[Self, Snapshots]:
        """Returns the estimator to use, and the snapshots.

        That is another estimator if the readings name a section that has no supply in the files.
        """
        accuracies = self._meters._plan if self._meters else plan
        source, estimator = Source.open(inputs, readings, tags, accuracies, window), self
        try:
            snapshots = read_snapshots(inputs, source, self._metered)
        except InputError:
            if not (whole := self._with_every_section(source.locations())):
                raise
            estimator, snapshots = whole, read_snapshots(inputs, source, whole._metered)
        if self._expectation:
            require(
                isinstance(snapshots.readings.clock, pd.DatetimeIndex),
                f"{snapshots.name} needs dates and times, because pseudo-readings from a history "
                f"depend on the date and hour. Give them in a column named time.",
            )
            if snapshots.readings.is_zoned:
                inputs.note(
                    f"The times in {snapshots.name} have a time zone. They are matched to the "
                    f"history by the hour that is written, and are not converted to its zone."
                )
        return estimator, snapshots

    def _with_every_section(self, named: frozenset[str]) -> Self | None:
        if named not in self._whole:
            self._whole[named], metered = None, self._metered
            with suppress(CosimError):  # then the readings' own error is the one to give
                if feeder := metered.feeder._with_every_section(named):
                    whole, metered = copy(self), MeteredNetwork(feeder, metered.network.is_balanced)
                    given = *self._asked, self._assumptions, self._expectation
                    whole._assemble(Inputs(), metered, *given)
                    self._whole[named] = whole
        return self._whole[named]

    def _builder(self, channels: tuple[Channel, ...]) -> ProblemBuilder:
        builder, metered = self._latest_builder, self._metered
        if builder is None or not (builder.real is channels or builder.real == channels):
            builder = ProblemBuilder(metered, channels, self._assumptions, self._expectation)
            self._latest_builder = builder
        builder.real = channels  # the same object, which is then quick to compare
        return builder

    def _inference(self, snapshots: Snapshots) -> Inference:
        latest, builder = self._latest_inference, self._builder(snapshots.readings.channels)
        if (
            not latest
            or latest.builder is not builder
            or latest.devices != tuple(snapshots.devices)
        ):
            latest = self._latest_inference = Inference(builder, snapshots.devices)
        return latest

    def _can_batch(self, snapshots: Snapshots) -> bool:
        """Whether any of them may be solved together."""
        assumptions, reported = self._assumptions, set(snapshots.devices)
        unknown = (
            a.is_automatic and reported.isdisjoint(a.devices) for a in self._metered.adjustables
        )
        is_plain = assumptions.pseudo_band is None and not assumptions.impedance_error
        return self._method.is_batched and is_plain and not any(unknown)

    def _estimates(
        self,
        snapshots: Snapshots,
        deviations: bool,
        with_details: bool = False,
        forecasts: Floats | None = None,
    ) -> Estimates:
        inference = self._inference(snapshots)
        builder, is_done = inference.builder, None
        series = Series(builder, snapshots, forecasts)
        flows = builder.flow_rows if with_details else None
        found = Estimates(builder.model, len(snapshots), deviations, flows)
        if self._can_batch(snapshots):
            is_done = solve_alike(inference, series, found)
        for row, answer in self._one_by_one(series, is_done):
            found.add(row, answer)
        return found

    def _answers(
        self, snapshots: Snapshots, forecasts: Floats | None = None
    ) -> Iterator[tuple[int, Answer]]:
        """Each snapshot's row and answer, in order."""
        return self._one_by_one(
            Series(self._builder(snapshots.readings.channels), snapshots, forecasts), None
        )

    def _one_by_one(self, series: Series, is_done: Bools | None) -> Iterator[tuple[int, Answer]]:
        """Skips those that a batch has solved, unless a device was in doubt in the one before."""
        inference, nothing = self._inference(series.snapshots), Memory()
        memory = nothing
        for row, refusal in enumerate(series.snapshots.refusals):
            if refusal:
                yield row, Answer(None, None, refusal)
            elif is_done is not None and is_done[row] and not memory.has_news:
                memory = nothing
            else:
                answer, memory = self._method.answer(inference, series.posed(row), memory)
                yield row, answer

    def _persistent_errors(self, snapshots: Snapshots) -> pd.DataFrame:
        """From some of the snapshots, evenly spread."""
        rows = [row for row, refusal in enumerate(snapshots.refusals) if not refusal]
        chosen = np.linspace(0, len(rows) - 1, min(len(rows), MOST_SNAPSHOTS)).round().astype(int)
        builder = self._builder(snapshots.readings.channels)
        parts = (snapshots.during(slice(rows[each], rows[each] + 1)) for each in chosen)
        return persistent_errors(builder, [Series(builder, part).posed(0) for part in parts])

    def _identity(self) -> object:
        metered, given = self._metered, (self._asked, self._assumptions, self._expectation)
        return metered.feeder, metered.network.is_balanced, self._meters, given
