"""A user's function as an estimator. It fails a snapshot by raising; a bad answer is an error."""

import inspect
from contextlib import suppress

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats
from cosim.errors import InputError, some
from cosim.estimation.answer import Answer
from cosim.estimation.inference import Inference, Memory
from cosim.estimation.model import EstimationModel, objective_of, readings_of
from cosim.estimation.posing import Posed
from cosim.estimation.problem import Estimate
from cosim.estimation.state import State
from cosim.estimation.wls import as_state
from cosim.metering.network import MeteredNetwork
from cosim.network.model import Network
from cosim.network.tables import node_labels
from cosim.options.estimation import Assumptions
from cosim.options.types import Function
from cosim.simulation.functions import name_of
from cosim.tables.grid import cell_text

_WANTED = ("bus", "phase", "v_pu", "angle_deg")


class OwnMethod:
    is_batched = False

    def __init__(self, function: Function, metered: MeteredNetwork) -> None:
        self._function, self._network, self.name = function, metered.network, name_of(function)
        self._nodes = _node_names(pd.DataFrame(node_labels(self._network)), self._network)
        self._is_phase = ~metered.service.is_neutral
        self._wants_model = False
        with suppress(TypeError, ValueError):  # it has no signature
            asked = inspect.signature(function).parameters.get("model")
            # One that has a value already is the function's own model, such as a trained one.
            self._wants_model = asked is not None and any(
                asked.default is each for each in (asked.empty, None)
            )

    def remarks(self, network: Network, assumptions: Assumptions) -> list[str]:
        return []

    def answer(
        self, inference: Inference, snapshot: Posed, before: Memory
    ) -> tuple[Answer, Memory]:
        return self._answer(inference.builder.as_reported(snapshot)), before

    def _answer(self, posed: Posed) -> Answer:
        problem, readings = posed.problem, readings_of(posed)
        try:
            found = self._function(
                readings, **{"model": EstimationModel(posed)} if self._wants_model else {}
            )
        except Exception as error:
            when = f"At {time}, the" if (time := str(readings["time"].iloc[0])) else "The"
            cause = f"{type(error).__name__}: {error}"
            return Answer(problem, None, f"{when} method {self.name} raised {cause}")
        count = len(self._nodes)
        if isinstance(found, State) and found._only:
            columns = found.v_pu, found.angle_deg, found.v_std_pu, found.angle_std_deg
            found = pd.concat(columns, axis=1).assign(**node_labels(found._network))
        if self._wants_model and isinstance(found, np.ndarray):
            state = self._from_vector(found, len(problem.start))
            stated = np.full((2, count), np.nan)
        else:
            voltages, stated = self._from_table(found)
            state = np.append(
                voltages, np.full(len(problem.start) - count, complex(np.nan, np.nan))
            )
        if not np.isfinite(state[:count][self._is_phase]).all():
            return Answer(
                problem, None, f"The method {self.name} left some voltages without a value."
            )
        is_whole = np.isfinite(state).all()
        objective = objective_of(posed, state) if is_whole else np.nan
        return Answer(
            problem, Estimate(problem, state, True, 0, objective), stated=(stated[0], stated[1])
        )

    def _from_vector(self, x: Floats, size: int) -> Complexes:
        if x.shape != (2 * size,) or x.dtype.kind not in "fiu":
            raise InputError(
                f"The method {self.name} must return a vector of {2 * size} real numbers, like "
                f"`model.start`."
            )
        return as_state(x)

    def _from_table(self, state: object) -> tuple[Complexes, Floats]:
        """Neutrals may be left out."""
        name = self.name
        if not isinstance(state, pd.DataFrame) or not set(_WANTED) <= set(state.columns):
            raise InputError(
                f"The method {name} must return a DataFrame with the columns {', '.join(_WANTED)}."
            )
        table = state.set_axis(_node_names(state, self._network))
        missing = self._nodes[self._is_phase].difference(table.index)
        if len(astray := [*missing, *table.index[table.index.duplicated()]]):
            raise InputError(
                f"The method {name} must return exactly one row for each of {some(astray)}."
            )
        columns = table.reindex(self._nodes, columns=[*_WANTED[2:], "v_std_pu", "angle_std_deg"])
        try:
            v_pu, angle_deg, v_std_pu, angle_std_deg = columns.to_numpy(dtype=float).T
        except (TypeError, ValueError) as error:
            raise InputError(f"The method {name} must return numbers: {error}.") from None
        with np.errstate(invalid="ignore"):
            voltages = v_pu * np.exp(1j * np.radians(angle_deg))
        return voltages, np.array([v_std_pu, np.radians(angle_std_deg)])


def _node_names(table: pd.DataFrame, network: Network) -> pd.Index:
    buses = table["bus"].map(cell_text).str.lower()
    return pd.Index(buses if network.is_balanced else buses + "." + table["phase"].map(cell_text))
