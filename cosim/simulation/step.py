"""The public `Step`."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cosim.arrays import Complexes
from cosim.engines.opendss.trace import Moment
from cosim.errors import InputError
from cosim.simulation.readout import Readout

Setter: TypeAlias = Callable[[str, int | None, Mapping[str, object]], None]


class Place(NamedTuple):
    """Where in its run a step lies."""

    times: pd.DatetimeIndex
    row: int
    """In `times`."""
    hour: int
    """Since the run began. In a lead-in it is negative."""
    part: int
    steps_an_hour: int
    steps_a_row: int
    sample: int
    stream: int

    @property
    def time(self) -> pd.Timestamp:
        start, later = self.times[self.row], self.part % self.steps_a_row
        return start + later * pd.Timedelta(hours=1) / self.steps_an_hour if later else start

    def as_index(self) -> pd.DatetimeIndex:
        """Of its `time` alone."""
        return (
            pd.DatetimeIndex([self.time])
            if self.part % self.steps_a_row
            else self.times[self.row : self.row + 1]
        )

    @property
    def ends_its_hour(self) -> bool:
        return self.part == self.steps_an_hour - 1

    @property
    def key(self) -> tuple[int, ...]:
        """It picks the step's own random stream."""
        if self.hour < 0:
            return self.stream, -self.hour, 0, self.part
        return (
            (self.stream, self.hour)
            if self.ends_its_hour
            else (self.stream, self.hour, 1, self.part)
        )

    @property
    def words(self) -> str:
        hour = (
            "in its lead-in"
            if self.hour < 0
            else f"day {self.hour // 24 + 1}, hour {self.hour % 24}"
        )
        return f"{hour} ({stamp(self.time)})"


def stamp(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%d %H:%M}" + f":{time:%S}" * bool(time.second)


class Step:
    """The solution of a feeder at one time step.

    `Simulation.run` yields steps, and your controllers and indicators receive them. A step's
    values never change, so you can keep it. Names are in lower case.

    Examples
    --------
    >>> feeder = cosim.Feeder("ieee13")
    >>> step = next(cosim.Simulation(feeder).run(cosim.Sampler(feeder).draw()))
    >>> bool(0.95 < step.v_pu["675.1"] < 1.05)
    True
    >>> head = step.flows.loc["line.650632", 1]
    >>> list(head.index), list(head.columns)
    ([1, 2, 3], ['p_kw', 'q_kvar', 'i_a', 'angle_deg'])
    """

    def __init__(
        self, place: Place, moment: Moment, readout: Readout, setter: Setter | None
    ) -> None:
        self._place, self._moment, self._readout, self._setter = place, moment, readout, setter

    @property
    def time(self) -> pd.Timestamp:
        """When the step begins. A sampled week is dated in its own season."""
        return self._place.time

    @property
    def sample(self) -> int:
        """The number of the sample, metered day or typical day, from 1. In other runs it is 1."""
        return self._place.sample

    @property
    def converged(self) -> bool:
        """Whether the step was solved. If not, its values are NaN, and no controller is called."""
        return not self._moment.failure

    @property
    def v_pu(self) -> pd.Series:
        """Each node's voltage to ground in per unit, by names such as "675.1".

        Neutrals are included.
        """
        return pd.Series(np.abs(self._moment.voltages), self._readout.nodes, name="v_pu")

    @property
    def angle_deg(self) -> pd.Series:
        """Each node's voltage angle in degrees."""
        angles = np.angle(self._moment.voltages, deg=True)
        return pd.Series(angles, self._readout.nodes, name="angle_deg")

    @property
    def flows(self) -> pd.DataFrame:
        """What flows into each line, transformer, capacitor and reactor.

        The index is `element`, `terminal` and `phase`. The columns are `p_kw`, `q_kvar`, and the
        current as `i_a` and `angle_deg`.
        """
        return self._readout.flows(self._moment.voltages, self._currents)

    @property
    def powers(self) -> pd.DataFrame:
        """The `p_kw` and `q_kvar` of each load, generator, PV system, battery and source.

        They are positive when a load consumes, and when any other element generates.
        """
        return self._readout.powers(self._moment)

    @property
    def settings(self) -> pd.Series:
        """For each of `Feeder.devices`: its tap ratio, its closed steps, or 1 for a closed line."""
        return self._readout.settings(self._moment)

    @property
    def loss_kw(self) -> float:
        """The losses of the whole feeder in kW."""
        voltages, currents = self._moment.voltages[None], self._currents[None]
        return float(self._readout.switched.loss_kw(voltages, currents)[0])

    @property
    def source_kw(self) -> float:
        """The active power that the feeder draws from its source, in kW."""
        return self._moment.source_kva.real

    @property
    def source_kvar(self) -> float:
        """The reactive power that the feeder draws from its source, in kvar."""
        return self._moment.source_kva.imag

    def set(
        self,
        element: str,
        *,
        tap: float | None = None,
        steps: int | None = None,
        closed: bool | None = None,
        kw: float | None = None,
        kvar: float | None = None,
        winding: int | None = None,
    ) -> None:
        """Give an element a setting, which holds until it is set again.

        OpenDSS's own control of the element stops for the rest of the run. After a controller's
        change, this same step is solved again. In a loop over `Simulation.run`, the change takes
        effect in the next step.

        Parameters
        ----------
        element : str
            Its name in any letter case, such as "Capacitor.cap1".
        tap : float, optional
            A transformer's tap ratio in per unit, within its range in `Feeder.devices`.
        steps : int, optional
            How many steps of a capacitor bank are closed.
        closed : bool, optional
            True closes a line, a switch or all the steps of a bank. False opens them.
        kw : float, optional
            The power in kW that a load draws, a generator produces, or a battery discharges. A
            negative value charges a battery. A load or generator keeps its rated power factor,
            unless `kvar` is set too. For a PV system this is an upper limit on the output, and
            `math.inf` removes the limit. LoadMult and GenMult do not scale the value, but the
            load growth of `Set Year` does.
        kvar : float, optional
            The reactive power in kvar, with the same sign as in `powers`. An inverter stays
            within its ratings.
        winding : int, optional
            The winding for `tap`. The default is the regulated winding, or else winding 2.

        Examples
        --------
        >>> feeder = cosim.Feeder("ieee13")
        >>> run = cosim.Simulation(feeder).run(cosim.Sampler(feeder).draw())
        >>> next(run).set("Capacitor.cap1", steps=0)
        >>> print(next(run).settings["capacitor.cap1"])
        0.0
        """
        if self._setter is None:
            raise InputError(
                "This step is read-only. Call `set` in a controller, on the step that it has just "
                "received, or in a loop over `Simulation.run`."
            )
        given = {"tap": tap, "steps": steps, "closed": closed, "kw": kw, "kvar": kvar}
        self._setter(element, winding, {name: v for name, v in given.items() if v is not None})

    def __repr__(self) -> str:
        v_pu = self.v_pu
        found = self._moment.failure or (
            f"{v_pu.min():.4f} to {v_pu.max():.4f} pu, {self.loss_kw:,.1f} kW lost"
        )
        return f"<Step of {self._readout.title} at {stamp(self.time)}: {found}>"

    def __getstate__(self) -> dict[str, Any]:
        self._moment.detach()
        return vars(self) | {"_setter": None}

    @cached_property
    def _currents(self) -> Complexes:
        return self._readout.currents(self._moment)
