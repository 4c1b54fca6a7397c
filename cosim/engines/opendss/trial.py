"""Compile a stranger's feeder in a spare process first, for some bad lines crash the engine."""

import atexit
import faulthandler
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from threading import Lock

from cosim import limits
from cosim.engines.opendss.compiler import compile_script
from cosim.engines.opendss.engine import borrow_engine
from cosim.engines.opendss.script import Script
from cosim.errors import CosimError, InputError, StudyError

_SURVIVED = b"survived\n"
_lock = Lock()
_spares: dict[int, "subprocess.Popen[bytes]"] = {}
"""By the id of the process that started it, since a fork must not share its parent's."""


def require_survivable(script: Script, tolerance: float) -> None:
    """Refuse a feeder that crashes or hangs the engine. Lesser faults are left to the compile."""
    with _lock:
        last = b""
        try:
            spare = _spare()
            assert spare.stdin
            assert spare.stdout
            with suppress(OSError):
                pickle.dump((script, tolerance), spare.stdin)
                spare.stdin.flush()
            for line in spare.stdout:
                last = line
                if last == _SURVIVED:
                    return
        finally:
            if last != _SURVIVED:
                _dismiss()
    if not last:
        raise StudyError(
            f"cosim could not start the Python process in which it first compiles {script.name}."
        )
    if int(last) < len(script.commands):
        _, file, number = script.commands[int(last)]
        raise InputError(
            f"{file}, line {number}: OpenDSS crashed or hung here. In this element and those "
            f"before it, check that the numbers of phases, windings and points match the lists."
        )
    raise InputError(
        f"{script.name}: OpenDSS crashed or hung while solving the feeder. Check that each "
        f"element's numbers of phases, nodes, windings and points match its lists and matrices."
    )


def _spare() -> "subprocess.Popen[bytes]":
    if os.getpid() not in _spares or _spares[os.getpid()].poll() is not None:
        _dismiss()
        _spares[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
    return _spares[os.getpid()]


@atexit.register
def _dismiss() -> None:
    if spare := _spares.pop(os.getpid(), None):
        with suppress(OSError), spare:
            spare.kill()


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # the engine prints its own messages
    engine = borrow_engine(answers)

    def announce(number: int) -> None:
        answers.write(b"%d\n" % number)

    while True:
        script, tolerance = pickle.load(sys.stdin.buffer)
        faulthandler.dump_traceback_later(limits.COMPILE_SECONDS, exit=True)
        with suppress(CosimError):
            compile_script(engine, script, tolerance, announce)
        engine.Text.Command("clear")  # freeing memory shows whether it was overrun
        faulthandler.cancel_dump_traceback_later()
        answers.write(_SURVIVED)


if __name__ == "__main__":
    with suppress(EOFError):
        _serve()
