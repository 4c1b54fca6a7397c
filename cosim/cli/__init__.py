"""The command line: arguments in, a study called, a table printed."""

import gc
import sys

from cosim.cli.commands import app
from cosim.errors import CosimError, InputError, with_flags


def main() -> None:
    # A pipe on Windows may not carry ± or a bus's accents; that is no reason to fail.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="cosim")
    except CosimError as error:
        print(f"Error: {with_flags(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # else Python searches every library's objects for garbage as it exits
