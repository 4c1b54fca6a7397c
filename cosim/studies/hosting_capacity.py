"""The largest new plant that each bus takes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from cosim.errors import counted, require
from cosim.feeder.feeder import Feeder
from cosim.hosting import tables
from cosim.hosting.buses import find_buses
from cosim.hosting.output import with_the_plant
from cosim.hosting.planning import HostingCase
from cosim.hosting.remarks import on_ratings, remarks
from cosim.network.layout import lay_out
from cosim.options.docstrings import documented
from cosim.options.simulation import AnnualOptions
from cosim.options.studies import HostingCapacity
from cosim.options.types import (
    Correlation,
    Names,
    PathLike,
    PlantKind,
    Stamps,
    TableSource,
    TableSources,
)
from cosim.results.result import Result
from cosim.runtime.progress import shows_compilation
from cosim.sampling.history import HOURS, time_stamps
from cosim.studies.annual import AnnualStudy
from cosim.studies.hosting_years import searched_years
from cosim.studies.run import Run, stack


@shows_compilation
@documented(HostingCapacity)
def hosting_capacity(
    feeder: Feeder | PathLike,
    *,
    bus: Names | None = None,
    three_phase: bool = False,
    plant: PlantKind = HostingCapacity.plant,
    series: str | None = None,
    power_factor: float = HostingCapacity.power_factor,
    volt_var: bool = False,
    max_kw: float | None = None,
    hours: int = HostingCapacity.hours,
    every_hour: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    case: PathLike | Sequence[PathLike] | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    stamps: Stamps | None = None,
    unit: str | None = None,
    assign: TableSource | None = None,
    samples: int | None = None,
    correlation: Correlation = HostingCapacity.correlation,
    resume: bool = False,
    seed: int = HostingCapacity.seed,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Find the largest new plant that each bus can take, over all the hours of the history.

    The feeder's controls act. The plant must not add or worsen a violation of voltage or loading
    in more than `hours` hours. Each bus is tried by itself, so the capacities of several buses do
    not add up.

    Returns
    -------
    Result
        The table `buses` has `capacity_kw`. Its columns `limited_by`, `limited_at` and `limited_on`
        say which limit stops a larger plant, where, and when. `conventional_kw` is the capacity at
        the lowest load and full output. `curtailed_1pct_kw`, `curtailed_2pct_kw` and
        `curtailed_5pct_kw` are the capacities for a plant that gives up that share of its energy.
        With `samples`, the table `samples` has the capacities of each synthetic year.

    Examples
    --------
    >>> found = cosim.hosting_capacity("bus23", case="base", bus="15").buses.iloc[0]
    >>> found["limited_by"], found["limited_at"]
    ('overvoltage', '15')
    >>> bool(found["conventional_kw"] < found["capacity_kw"] < found["curtailed_5pct_kw"])
    True
    """
    if isinstance(bus, Iterable) and not isinstance(bus, str):  # such as a column of a table
        bus = list(map(str, bus))
    options = HostingCapacity(**locals())
    run = Run(options)
    named = [] if series is None else [str(series).strip().lower()]
    study = AnnualStudy(run, AnnualOptions.of(options), also_used=named)
    whole = with_the_plant(run, study.history, plant, *named)
    count = HOURS * len(whole.days)
    require(hours < count, f"--hours {hours} is not less than the history's {count:,} hours.")
    running = int((whole.power[..., -1].real > 0).sum())
    require(
        hours < running,
        f"--hours {hours} is not less than the {counted(running, 'hour')} in which the plant runs, "
        f"so any size would pass. Allow fewer hours, or give a longer history.",
    )
    buses = find_buses(run, study.cases, options)
    cases = [HostingCase(run, c, buses[c.name], options) for c in study.cases if buses[c.name]]
    study.note_time_steps(study.cases)
    if finished := study.finished_already():
        return finished

    found, figures, layouts, sampled = {}, {}, {}, defaultdict(list)
    for each, scenario, baseline, rows in searched_years(study, cases, whole, options):
        run.note(*remarks(scenario, baseline, rows))
        if scenario.is_history:
            found[each.name] = tables.bus_table(rows, time_stamps(whole.days))
            figures[each.name] = tables.case_figures(rows, baseline, each.aims)
            layouts[each.name] = lay_out(each.case.circuit.network, each.case.circuit.coordinates)
        else:
            sampled[each.name].append(rows)

    table, more = stack("case", found), {}
    run.note(*on_ratings((each.case for each in cases), table))
    if len(cases) > 1:
        table = tables.with_gains(table)
    if samples:
        more["samples"] = stack("case", {n: tables.sample_table(y) for n, y in sampled.items()})
        table = tables.with_spread(table, more["samples"])
    more |= {"layout": stack("case", layouts), "assignment": study.assigned.table}
    return run.finish(study.figures() | {"cases": figures}, {"buses": table, **more})
