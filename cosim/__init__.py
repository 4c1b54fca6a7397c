"""Annual assessment and state estimation for OpenDSS feeders.

Each command of the `cosim` program is a function here, and returns a `Result`. The studies are
built from a few objects that you can use yourself: `Feeder`, `Sampler`, `Simulation`, `Meters` and
`Estimator`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.errors import ConvergenceError, CosimError, InputError, StudyError, UnobservableError

if TYPE_CHECKING:
    from cosim.estimation.estimator import Estimator
    from cosim.estimation.model import EstimationModel
    from cosim.estimation.state import State
    from cosim.feeder.feeder import Feeder
    from cosim.metering.meters import Meters
    from cosim.results.result import Result, load
    from cosim.sampling.sampler import Sampler
    from cosim.simulation.simulation import Simulation
    from cosim.simulation.step import Step
    from cosim.studies.assess import assess
    from cosim.studies.estimate import estimate
    from cosim.studies.example import example
    from cosim.studies.hosting_capacity import hosting_capacity
    from cosim.studies.inspect import inspect
    from cosim.studies.island import island
    from cosim.studies.measure import measure
    from cosim.studies.observe import observe
    from cosim.studies.place_meters import place_meters
    from cosim.studies.place_pmus import place_pmus
    from cosim.studies.replay import replay
    from cosim.studies.sample import sample
    from cosim.studies.validate import validate

_HOMES = {
    "Feeder": "feeder.feeder",
    "Sampler": "sampling.sampler",
    "Simulation": "simulation.simulation",
    "Step": "simulation.step",
    "Meters": "metering.meters",
    "Estimator": "estimation.estimator",
    "State": "estimation.state",
    "EstimationModel": "estimation.model",
    "Result": "results.result",
    "load": "results.result",
}
"""Each other public name is a study, in the module of its name."""

__all__ = [
    "ConvergenceError",
    "CosimError",
    "EstimationModel",
    "Estimator",
    "Feeder",
    "InputError",
    "Meters",
    "Result",
    "Sampler",
    "Simulation",
    "State",
    "Step",
    "StudyError",
    "UnobservableError",
    "assess",
    "estimate",
    "example",
    "hosting_capacity",
    "inspect",
    "island",
    "load",
    "measure",
    "observe",
    "place_meters",
    "place_pmus",
    "replay",
    "sample",
    "validate",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `cosim --help` does not wait for the numerical libraries.
    if name == "__version__":
        return import_module("importlib.metadata").version("dss-cosim")
    if name not in __all__:
        raise AttributeError(f"module 'cosim' has no attribute '{name}'")
    if name == "Estimator":  # its first call may compile for half a minute
        import_module("cosim.runtime.progress").show_compilation_anywhere()
    module = _HOMES.get(name, f"studies.{name}")
    return getattr(import_module(f"cosim.{module}"), name)


def __dir__() -> list[str]:
    return __all__
