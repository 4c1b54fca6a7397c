"""The operating points of a placement, and a plan's chances at them by any of the risk methods."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats, Ints
from cosim.engines.opendss.circuit import TRUTH_TOLERANCE
from cosim.estimation.observability import blind_nodes
from cosim.estimation.posing import ProblemBuilder
from cosim.metering.network import MeteredNetwork
from cosim.metering.plan import MeterPlan
from cosim.network.equipment import Device
from cosim.network.linear_flow import state_with_currents
from cosim.options.placement import PlacementAssumptions
from cosim.options.types import Risk
from cosim.placement.accuracy import Accuracy, sigmas_allowed, within
from cosim.placement.monte_carlo import Draws, count_passes
from cosim.placement.points import Flow, OperatingPoint
from cosim.sampling.expectation import Expectation
from cosim.sampling.history import hours_of, time_stamps
from cosim.sampling.sampler import Sampler
from cosim.streams import Stream

_WEEKS_SAMPLED = 4
_DRAWS_A_UNIT = 500


@dataclass(frozen=True, eq=False)
class PlanEvaluation:
    """Each array is points by nodes. A blind node has no chance, and no deviations."""

    chances: Floats
    magnitude_chances: Floats
    v_std_pu: Floats
    angle_std_rad: Floats
    failed_draws: int = 0


class Mapper(Protocol):
    def __call__(
        self,
        function: Callable[[Draws], tuple[Ints, int]],
        units: Iterable[Draws],
        count: int,
        label: str,
    ) -> Iterable[tuple[Ints, int]]: ...


class Evaluator:
    def __init__(
        self,
        metered: MeteredNetwork,
        assumptions: PlacementAssumptions,
        accuracy: Accuracy,
        seed: int,
        mapper: Mapper,
    ) -> None:
        self._metered, self._assumptions, self._accuracy = metered, assumptions.assumed, accuracy
        self._are_settings_known = assumptions.are_settings_known
        self._expectation: Expectation | None = None
        self._seed, self._map = seed, mapper
        self._flows = [self._flow({}, metered.solved)]

    def add_sampled_points(self, sampler: Sampler, count: int) -> int:
        """Hours spread evenly from the lightest net load of some sampled weeks to the heaviest.

        Returns how many of them OpenDSS could not solve.
        """
        metered, assignment = self._metered, sampler._assignment
        drawn = list(islice(sampler._series.draw(self._seed), _WEEKS_SAMPLED))
        weeks = np.array([week.series for week in drawn])
        clock = hours_of(np.concatenate([week.calendar for week in drawn])).ravel()
        series = sampler._series
        dated = (series.days + pd.Timedelta(days=series.days_to_its_season(w)) for w in drawn)
        times = time_stamps(pd.DatetimeIndex(np.concatenate(list(dated))))
        power, values = assignment.power_kva(weeks), assignment.feed_values(weeks)
        signs = [1 if name.startswith("load.") else -1 for name in assignment.elements]
        ranked = np.argsort(power.real @ np.array(signs, dtype=float), kind="stable")
        if self._assumptions.pseudo_from == "history":
            self._expectation = sampler._expectation()
            self._flows[0] = self._flows[0]._replace(time=times[ranked[-1]])
        stepper = metered.feeder._stepper(assignment.feeds, TRUTH_TOLERANCE)
        for hour in ranked[np.linspace(len(ranked) - 1, 0, count).round().astype(int)]:
            stepper.restart()
            solved = stepper.advance(
                values[[hour]], clock[[hour]], with_port_currents=True
            ).on_the_hour()
            if solved.port_currents is not None and not solved.failures:
                settings = dict(zip(metered.devices, solved.settings[0].tolist(), strict=True))
                state = metered.state(np.append(solved.voltages[0], solved.port_currents[0]))
                self._flows.append(self._flow(settings, state)._replace(time=times[hour]))
        return count + 1 - len(self._flows)

    def points(self, plan: MeterPlan) -> list[OperatingPoint]:
        builder = ProblemBuilder(self._metered, plan.channels, self._assumptions, self._expectation)
        return [
            OperatingPoint(builder, plan, flow, self._accuracy, self._are_settings_known)
            for flow in self._flows
        ]

    def evaluate(self, plan: MeterPlan, risk: Risk, draws: int, stream: int = 0) -> PlanEvaluation:
        """Each `stream` gives draws independent of the others'."""
        points, meters = self.points(plan), plan.meter.tolist()
        evaluations = [point.estimated_by(meters) for point in points]
        is_blind = blind_nodes(evaluations[0].problem.without_parameters())[points[0].judged]
        is_blind |= not evaluations[0].problem.has_voltage_level
        variances = np.array([each.errors[:2] for each in evaluations])
        v_std, angle_std = np.where(is_blind, np.nan, np.sqrt(variances)).swapaxes(0, 1)
        failed = 0
        if risk == "analytic" or is_blind.any():
            chances = np.array([each.chances for each in evaluations])
            of_v = np.array(
                [within(sigmas_allowed(e.errors, e.point.limits)[0]) for e in evaluations]
            )
        else:
            (of_v, of_angle, chances), failed = self._draw(points, meters, risk, draws, stream)
            chances = of_v * of_angle if self._accuracy.product else chances
        return PlanEvaluation(chances * ~is_blind, of_v * ~is_blind, v_std, angle_std, failed)

    def _draw(
        self,
        points: Sequence[OperatingPoint],
        meters: list[int],
        risk: Risk,
        draws: int,
        stream: int,
    ) -> tuple[Floats, int]:
        firsts = range(0, draws, _DRAWS_A_UNIT)
        units = (
            Draws(
                point.problem(meters),
                point.judged,
                point.limits,
                point.of_no_load,
                risk == "linear-mc",
                min(_DRAWS_A_UNIT, draws - first),
                Stream.PLACEMENT_DRAWS.sequence(self._seed, stream, index, first),
            )
            for index, point in enumerate(points)
            for first in firsts
        )
        count, label = len(points) * len(firsts), f"Batches of {risk} draws"
        done = list(self._map(count_passes, units, count, label))
        passes = np.reshape([each[0] for each in done], (len(points), len(firsts), 3, -1)).sum(
            axis=1
        )
        return passes.swapaxes(0, 1) / draws, sum(each[1] for each in done)

    def _flow(self, settings: dict[Device, float], state: Complexes) -> Flow:
        network, written = self._metered.network_with(settings), self._metered.as_written
        if network.is_balanced:  # the equivalent of an unbalanced feeder has a flow of its own
            state = state_with_currents(network, state[len(network.nodes) :])
        return Flow(
            network, state, {each: written[each] for each in self._metered.devices} | settings
        )
