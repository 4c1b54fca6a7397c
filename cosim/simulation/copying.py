"""Copy a user's functions with all that they refer to, for another sample or another machine."""

import io
import marshal
import site
import sys
import sysconfig
from functools import cache, cached_property, lru_cache, singledispatch
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from cosim.options.types import Function

_Cached = type(cache(len))
_TRACKING_ID = 4
"""Its place among the arguments with which cloudpickle rebuilds a class."""


def pickled(value: object) -> bytes:
    """The user's own modules go by value, so that a worker needs no copy of their files."""
    try:
        return _dumps(value, with_modules=True)
    except Exception:  # a module holds what cannot be copied, so each process must import it
        return _dumps(value, with_modules=False)


def is_users(module_name: str | None) -> bool:
    """Whether a module is a script, a notebook or a file of the user's, and no library."""
    if module_name is None or module_name == "__main__" or module_name not in sys.modules:
        return True
    file = getattr(sys.modules[module_name], "__file__", None)
    return module_name.partition(".")[0] != "cosim" and bool(file) and _is_users_file(file)


@cache
def _is_users_file(file: str) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    path = Path(file).resolve()
    is_installed = any(path.is_relative_to(Path(folder).resolve()) for folder in libraries)
    return path.suffix == ".py" and not is_installed and "site-packages" not in path.parts


def _dumps(value: object, with_modules: bool) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file, with_modules)
    try:
        pickler.dump(value)
    finally:
        for module in pickler.registered:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def _decorated_again(value: Any, with_modules: bool) -> tuple[Any, ...] | None:
    """What `functools` makes holds caches and locks, so its copy is made anew, with none."""
    if isinstance(value, cached_property):
        return cached_property, (value.func,), {"attrname": value.attrname}
    if not isinstance(value, FunctionType | _Cached) or not is_users(value.__module__):
        return None
    if isinstance(value, _Cached):
        is_copied = with_modules or value.__module__ == "__main__"
        return (_cached, (value.__wrapped__, value.cache_parameters())) if is_copied else None
    return (_dispatching, (dict(vars(value)["registry"]),)) if is_dispatching(value) else None


def is_dispatching(function: FunctionType) -> bool:
    return {"registry", "dispatch", "__wrapped__"} <= vars(function).keys()


def _cached(function: Function, parameters: dict[str, Any]) -> Function:
    cached: Function = lru_cache(**parameters)(function)
    return cached


def _dispatching(registry: dict[type, Function]) -> Function:
    dispatching = singledispatch(registry[object])
    for kind, function in registry.items():
        dispatching.register(kind, function)
    return dispatching


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, with_modules: bool) -> None:
        super().__init__(file)
        self._with_modules = with_modules
        self.registered: list[ModuleType] = []

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, CodeType):  # cloudpickle drops the file name, which tracebacks need
            return marshal.loads, (marshal.dumps(value),)
        if (recipe := _decorated_again(value, self._with_modules)) is not None:
            return recipe
        if self._with_modules and isinstance(value, FunctionType | type | ModuleType):
            self._by_value(value.__name__ if isinstance(value, ModuleType) else value.__module__)
        recipe = super().reducer_override(value)
        if isinstance(value, type) and isinstance(recipe, tuple):
            make, arguments, *rest = recipe
            if make.__name__ == "_make_skeleton_class":
                # With its id, loading in this process would overwrite the user's own class.
                return (
                    make,
                    (*arguments[:_TRACKING_ID], None, *arguments[_TRACKING_ID + 1 :]),
                    *rest,
                )
        return recipe

    def _by_value(self, name: str) -> None:
        is_new = name != "__main__" and name not in cloudpickle.list_registry_pickle_by_value()
        if is_new and name in sys.modules and is_users(name):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            self.registered.append(sys.modules[name])
