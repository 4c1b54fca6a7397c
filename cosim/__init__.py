"""Annual assessment and state estimation for OpenDSS feeders.

Each command of the `cosim` program is a function here, and returns a `Result`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.errors import ConvergenceError, CosimError, InputError, StudyError, UnobservableError

if TYPE_CHECKING:
    from cosim.results.result import Result, load
    from cosim.studies.assess import assess
    from cosim.studies.estimate import estimate
    from cosim.studies.example import example
    from cosim.studies.inspect import inspect
    from cosim.studies.island import island
    from cosim.studies.measure import measure
    from cosim.studies.observe import observe
    from cosim.studies.place_meters import place_meters
    from cosim.studies.place_pmus import place_pmus
    from cosim.studies.replay import replay
    from cosim.studies.sample import sample
    from cosim.studies.validate import validate

__all__ = [
    "ConvergenceError",
    "CosimError",
    "InputError",
    "Result",
    "StudyError",
    "UnobservableError",
    "assess",
    "estimate",
    "example",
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
    module = "results.result" if name in ("Result", "load") else f"studies.{name}"
    return getattr(import_module(f"cosim.{module}"), name)


def __dir__() -> list[str]:
    return __all__
