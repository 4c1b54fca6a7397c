"""The public `Meters`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import ConvergenceError, InputError, counted, with_arguments
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.metering.installed import read_meters
from cosim.metering.model import MeasurementModel
from cosim.metering.network import MeteredNetwork
from cosim.metering.noise import MeterSigmas, correlated_partners, standard_errors
from cosim.metering.snapshots import setting_channels
from cosim.metering.tables import channel_labels
from cosim.metering.true_feeder import outline_as_written, ports_as_written
from cosim.network.equipment import Device
from cosim.options.docstrings import documented
from cosim.options.metering import MetersOptions
from cosim.options.types import PathLike, TableSource
from cosim.simulation.step import Step
from cosim.streams import Stream
from cosim.tables.inputs import Inputs

_DEAD_BELOW_PU = 1e-4


class Scan(NamedTuple):
    """What the meters read of some steps, and the truth behind it: a row a step, per unit."""

    states: Complexes
    row_currents: Complexes
    true_values: Floats
    values: Floats
    sigmas: Floats


@documented(
    MetersOptions,
    feeder="The feeder that the meters are on.",
    plan=(
        "A meter plan, with the columns type, location, terminal and error_pct. Without it, "
        "a bundled feeder uses its own plan, and any other has meters only at its source."
    ),
)
class Meters:
    """The meters of a plan, which take noisy readings of a solved step.

    Examples
    --------
    >>> plan = pd.DataFrame({"type": ["voltage"], "location": ["675"], "error_pct": [1.0]})
    >>> cosim.Meters("ieee13", plan)
    <Meters on ieee13: 1 meter, 3 channels>
    """

    def __init__(
        self,
        feeder: Feeder | PathLike,
        plan: TableSource | None = None,
        *,
        balanced: bool = False,
        rho: float = MetersOptions.rho,
        seed: int = MetersOptions.seed,
    ) -> None:
        self._options, self._inputs = MetersOptions.pick(locals()), Inputs()
        self._metered = metered = MeteredNetwork(open_feeder(Inputs(), feeder), balanced)
        self._inputs.note(*metered.remarks())
        self._plan, self._listed = read_meters(self._inputs, metered, plan)
        self._model = MeasurementModel.of(metered.places, self._plan.channels)
        self._sigmas = MeterSigmas(self._model, self._plan)
        self._partners = correlated_partners(self._model)
        self._latest_labels: tuple[tuple[Device, ...], dict[str, Any]] | None = None

    @property
    def plan(self) -> pd.DataFrame:
        """The meter plan. It has a row for each meter, and the column `bus` says where it is."""
        return self._listed.copy()

    @property
    def channels(self) -> pd.DataFrame:
        """The rows that `read` gives: the meters' channels, then the taps and banks.

        The columns are `kind`, `location`, `terminal` and `phase`.
        """
        devices = setting_channels(self._metered.devices)
        return pd.DataFrame(channel_labels([*self._plan.channels, *devices]))

    @property
    def notes(self) -> list[str]:
        """The assumptions that cosim made when it read the plan."""
        return list(map(with_arguments, self._inputs.notes))

    def read(self, step: Step) -> pd.DataFrame:
        """Read every meter, and report every tap and bank.

        The errors are fixed by the seed and by the step's place in its run. So a step that is
        solved again for a controller is read with the same errors, and the controller can settle.

        Parameters
        ----------
        step : Step
            A solved step of this feeder.

        Returns
        -------
        DataFrame
            The readings, in the form that `Estimator` and `estimate` take. The columns are `time`,
            `kind`, `location`, `terminal`, `phase`, `value` and `sigma`. The units are kV, kW,
            kvar, A and degrees. A tap or a switch that was set with `step.set` is reported too.
            You can edit the table to simulate a faulty meter.

        Examples
        --------
        >>> feeder = cosim.Feeder("ieee13")
        >>> step = next(cosim.Simulation(feeder).run(cosim.Sampler(feeder).draw()))
        >>> readings = cosim.Meters(feeder).read(step)
        >>> list(readings.columns)
        ['time', 'kind', 'location', 'terminal', 'phase', 'value', 'sigma']
        """
        scan, units = self._scan([step]), self._model.units
        settings = np.array(step._moment.settings, dtype=float)
        labels = self._labels(tuple(step._readout.switched.devices[: len(settings)]))
        count = len(units) + len(settings)
        return pd.DataFrame(
            {"time": step._place.as_index().repeat(count)}
            | {name: cells.copy() for name, cells in labels.items()}
            | {
                "value": np.concatenate([scan.values[0] * units, settings]),
                "sigma": np.concatenate([scan.sigmas[0] * units, np.nan * settings]),
            },
            copy=False,
        )

    def __repr__(self) -> str:
        sizes = counted(len(self._listed), "meter"), counted(len(self._plan.channels), "channel")
        return f"<Meters on {self._metered.feeder._title}: {', '.join(sizes)}>"

    def _labels(self, devices: tuple[Device, ...]) -> dict[str, Any]:
        """The columns that name the rows of a reading, in the types that pandas gives them."""
        if self._latest_labels is None or self._latest_labels[0] != devices:
            table = pd.DataFrame(channel_labels([*self._plan.channels, *setting_channels(devices)]))
            self._latest_labels = devices, {name: table[name].values for name in table}
        return self._latest_labels[1]

    def _scan(self, steps: Sequence[Step]) -> Scan:
        model = self._model
        states = np.empty((len(steps), model.state_size), dtype=complex)
        currents = np.empty((len(steps), len(model.network.branches.row_node)), dtype=complex)
        for row, step in enumerate(steps):
            states[row], currents[row] = (
                self._state(step),
                self._metered.row_currents(step._currents),
            )
        true_values = model.values(states, currents)
        sigmas = self._sigmas(true_values)
        errors = self._errors(self._partners, [step._place.key for step in steps])
        return Scan(states, currents, true_values, true_values + sigmas * errors, sigmas)

    def _state(self, step: Step) -> Complexes:
        if not isinstance(step, Step):
            raise InputError(f"Meters read a Step, not a {type(step).__name__}.")
        metered, moment, readout = self._metered, step._moment, step._readout
        if outline_as_written(readout.network) != metered.outline:
            raise InputError(
                f"These meters are on {metered.feeder._title}, but the step is of {readout.title}, "
                f"which has other nodes or elements. Make them for the same feeder and case."
            )
        if moment.failure:
            raise ConvergenceError(f"{step} has no solution to read. Check `step.converged` first.")
        # What leaks through an open line has no angle worth reading.
        voltages = moment.voltages
        settings = zip(readout.switched.devices, moment.settings, strict=False)
        if any(device.kind == "closed" and not setting for device, setting in settings):
            voltages = np.where(np.abs(voltages) < _DEAD_BELOW_PU, 0, voltages)
        ports = ports_as_written(readout.network, moment.detach())
        return metered.state(np.concatenate([voltages, ports]))

    def _errors(self, partners: Ints, keys: Sequence[tuple[int, ...]]) -> Floats:
        """A row for each step. With further channels after ours, ours get the same errors."""
        rngs = [Stream.METER_NOISE.rng(self._options.seed, *key) for key in keys]
        return standard_errors(partners, self._options.rho, rngs)

    def _identity(self) -> object:
        options = self._options
        return self._metered.feeder, self._listed, options.balanced, options.rho, options.seed
