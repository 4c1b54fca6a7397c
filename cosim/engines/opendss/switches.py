"""Keep every switch as the files leave it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cosim.engines.opendss.connectivity import INJECTOR_KINDS
from cosim.engines.opendss.engine import Engine, element_activator
from cosim.engines.opendss.properties import Properties, enabled, set_enabled
from cosim.errors import InputError

PROTECTION = ("fuse", "recloser", "relay")


def hold(engine: Engine, *kinds: str) -> list[str]:
    """Disable these classes, so that neither a solve nor a change of mode operates them."""
    names = [each.name for each in enabled(engine, *kinds)]
    for name in names:
        set_enabled(engine, name, False)
    return names


@contextmanager
def holding(engine: Engine, *kinds: str) -> Iterator[None]:
    names = hold(engine, *kinds)
    yield
    for name in names:
        set_enabled(engine, name, True)


@contextmanager
def watching(engine: Engine, *kinds: str) -> Iterator[list[str]]:
    """Gives a list that afterwards holds the controls of these classes whose switches moved."""
    controls, operated = [each.name for each in enabled(engine, *kinds)], list[str]()
    before = _switched_phases(engine, controls)
    yield operated
    after = _switched_phases(engine, controls)
    operated += [name for name in before if before[name] != after[name]]


def _switched_phases(engine: Engine, controls: Iterable[str]) -> dict[str, list[bool]]:
    """For each control: which phases are open at the terminal that it switches."""
    activate, found = element_activator(engine), {}
    for name in controls:
        control = Properties.of(engine, name)
        if switched := control.text("switchedobj"):
            terminal = int(control.number("switchedterm"))
            activate(switched)
            found[name] = _open_phases(engine, terminal)
    return found


def disconnect_opened(engine: Engine, feeder: str) -> list[str]:
    """Disable each load, generator or source that is opened, for the engine goes on using it."""
    opened = []
    for element in enabled(engine, *INJECTOR_KINDS):
        if engine.CktElement.IsOpen(1, 0):
            if not all(_open_phases(engine, 1)):
                raise InputError(
                    f"{feeder}: {element.name} is open on only some of its phases, which OpenDSS "
                    f"does not solve correctly. Write it as one element for each closed phase."
                )
            opened.append(element.name)
    for name in opened:
        set_enabled(engine, name, False)
    return opened


def _open_phases(engine: Engine, terminal: int) -> list[bool]:
    element = engine.CktElement
    return [bool(element.IsOpen(terminal, phase + 1)) for phase in range(element.NumPhases())]
