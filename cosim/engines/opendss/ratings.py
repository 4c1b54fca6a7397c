"""The normal current of each line, and of each winding."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from cosim.arrays import Floats
from cosim.engines.opendss.connectivity import Primitive
from cosim.engines.opendss.engine import Engine
from cosim.engines.opendss.properties import Properties
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.syntax import arguments
from cosim.errors import notes_on
from cosim.network.model import Network

_DEFAULT_AMPS = 400


def terminal_amps(engine: Engine, branch: Primitive, activate: Callable[[str], None]) -> Floats:
    """The engine rates terminal 1 alone. Other windings follow by their kVA and kV."""
    if branch.kind not in ("transformer", "autotrans"):
        return np.array([branch.rated_amps] + [0.0] * (len(branch.buses) - 1))
    activate(branch.name)
    windings = Properties(engine)
    amps = np.divide(windings.numbers("kvas"), windings.numbers("kvs"))
    rated: Floats = branch.rated_amps * amps / amps[0]
    return rated


def rating_notes(script: Script, network: Network, overloaded: Iterable[str]) -> list[str]:
    lines = {
        each.name: each.rated_amps[0] for each in network.branches.items if each.kind == "line"
    }
    doubtful = [name for name in overloaded if lines.get(name) == _DEFAULT_AMPS]
    rated = _rated_in_the_files(script) if doubtful else set()
    findings = {
        (
            f"These overloads depend on OpenDSS's default rating of {_DEFAULT_AMPS} A, as the "
            f"files give no NormAmps"
        ): [name for name in doubtful if name not in rated],
        "These lines have no rating, so they are not checked for overloads": [
            name for name, amps in lines.items() if not amps > 0
        ],
    }
    return notes_on(findings)


def _rated_in_the_files(script: Script) -> set[str]:
    """The lines and line codes that are given a rating, or take one from another."""
    is_rated: dict[str, bool] = {}
    for command in script.commands:
        verb, *words = arguments(command.text.lower())
        if verb.value not in ("new", "edit", "batchedit") or not words[0].value.startswith("line"):
            continue
        kind, _, name = words[0].value.partition(".")
        targets = [words[0].value]
        if verb.value == "batchedit":
            known = (each.partition(".") for each in is_rated)
            targets = [f"{k}.{each}" for k, _, each in known if k == kind and _matches(name, each)]
        for target in targets:
            is_rated.setdefault(target, False)
            for word in words[1:]:
                if word.name in ("normamps", "geometry", "wires", "cncables", "tscables"):
                    is_rated[target] = True
                elif word.name in ("like", "linecode"):
                    other = f"{kind if word.name == 'like' else 'linecode'}.{word.value}"
                    is_rated[target] = is_rated.get(other, False)
    return {name for name, rated in is_rated.items() if rated}


def _matches(pattern: str, name: str) -> bool:
    try:
        return bool(re.search(pattern, name))
    except re.error:  # one that only the engine's dialect has
        return False
