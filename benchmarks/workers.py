"""Two workers against one, and the time to answer `--help`. Each is a whole command."""

import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory

from benchmarks.common import fastest, verdict

RUNS = (
    "assess bus23 --samples 300",
    "assess bus23 --samples 2560 --engine batch",
    "validate bus23 --case all --days 24 --method wls --method mcc",
)


def run() -> None:
    for command in RUNS:
        one, two = fastest(
            *(partial(call, f"{command} --jobs {jobs}") for jobs in (1, 2)), rounds=1
        )
        print(
            f"  {command}: {one:.1f} s, then {two:.1f}: {one / two:.2f}× "
            f"{verdict(one >= 1.7 * two, '1.7')}"
        )
    asking, importing = fastest(
        partial(python, "-m", "cosim", "--help"), partial(python, "-c", "from cosim import assess")
    )
    print(f"  cosim --help: {asking:.2f} s, {asking / importing:.2f} of importing a study")


def call(command: str) -> None:
    with TemporaryDirectory() as folder:
        python("-m", "cosim", *command.split(), "--no-report", "--out", folder)


def python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
