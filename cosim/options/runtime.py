"""Where the work runs, and where its result goes."""

from dataclasses import dataclass
from functools import partial

from cosim.errors import require
from cosim.options.declaration import Options, option, whole
from cosim.options.types import PathLike

run_option = partial(option, panel="Running and output")


@dataclass(frozen=True, kw_only=True)
class Output(Options):
    out: PathLike | None = run_option(
        None,
        "The result folder. On the command line, the default is results/COMMAND-FEEDER.",
        "DIR",
        in_python="In Python, nothing is written without it.",
    )
    report: bool = run_option(True, "Write report.html into the result folder.")
    quiet: bool = run_option(False, "Print nothing but errors.")


@dataclass(frozen=True, kw_only=True)
class LargeTables(Output):
    parquet: bool = run_option(
        False, "Write the large tables as Parquet, which is smaller and quicker than CSV."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(not self.parquet or self.out is not None, "--parquet needs a folder: give --out.")


@dataclass(frozen=True, kw_only=True)
class Parallel(Output):
    jobs: int | None = run_option(
        None, "The number of processes. By default, all cores are used.", "N", *whole(1, 4096)
    )
    scheduler: str | None = run_option(
        None, "Run on the workers of this Dask scheduler, not on this machine.", "ADDRESS"
    )
