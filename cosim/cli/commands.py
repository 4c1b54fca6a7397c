"""The commands. Each hands its options, under the same names, to the function of its name."""

from typing import Annotated

import typer

import cosim
from cosim.cli import options as o
from cosim.cli.calling import call

app = typer.Typer(
    help="How an OpenDSS feeder behaves over a year, and how well its meters see it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cosim {cosim.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The feeder to copy.")] = None,
    folder: Annotated[
        str | None, typer.Argument(help="Where to; else a folder of its name.")
    ] = None,
) -> None:
    """List the bundled feeders, or copy one out to edit."""
    from cosim.studies import example as examples

    if name is None:
        for feeder, description in examples.list_examples().items():
            print(f"{feeder:9}{description}")
    else:
        master = examples.example(name, folder)
        print(f"Copied to {master.parent}. Try: cosim inspect {master}")


@app.command()
def inspect(
    feeder: o.Feeder,
    case: o.Case = None,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """What is in a feeder, its base power flow, and anything suspicious."""
    call("inspect", locals())


@app.command()
def sample(
    history: o.History = None,
    reactive: o.Reactive = None,
    start: o.Start = None,
    step: o.Step = None,
    timezone: o.Timezone = None,
    weeks: o.Weeks = None,
    years: o.Years = None,
    correlation: o.Correlation = "space-time",
    stratified: o.Stratified = False,
    seed: o.Seed = 0,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """Draw synthetic weeks or years from a history, for any tool."""
    call("sample", locals())


@app.command()
def assess(
    feeder: o.Feeder,
    case: o.Cases = None,
    history: o.History = None,
    reactive: o.Reactive = None,
    start: o.Start = None,
    step: o.Step = None,
    timezone: o.Timezone = None,
    assign: o.Assign = None,
    samples: o.Samples = None,
    cv: o.Cv = 0.003,
    max_samples: o.MaxSamples = None,
    violation_tolerance: o.ViolationTolerance = 0.01,
    period: o.Period = "week",
    correlation: o.Correlation = "space-time",
    stratified: o.Stratified = False,
    vmin: o.Vmin = None,
    vmax: o.Vmax = None,
    engine: o.Engine = "opendss",
    compare: o.Compare = False,
    typical_days: o.ComparedDays = 12,
    record: o.Record = False,
    resume: o.Resume = False,
    seed: o.Seed = 0,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """Annual losses, violations and device duty, by Monte Carlo."""
    call("assess", locals())


@app.command()
def replay(
    feeder: o.Feeder,
    case: o.Cases = None,
    history: o.History = None,
    reactive: o.Reactive = None,
    start: o.Start = None,
    step: o.Step = None,
    timezone: o.Timezone = None,
    assign: o.Assign = None,
    typical_days: o.TypicalDays = None,
    sampled_day: o.SampledDay = None,
    period: o.Period = "week",
    correlation: o.Correlation = "space-time",
    stratified: o.Stratified = False,
    vmin: o.Vmin = None,
    vmax: o.Vmax = None,
    record: o.Record = False,
    resume: o.Resume = False,
    seed: o.Seed = 0,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """Run the history itself, its typical days, or one day of an assessment."""
    call("replay", locals())


@app.command()
def measure(
    feeder: o.Feeder,
    meters: o.Meters = None,
    case: o.Case = None,
    history: o.History = None,
    reactive: o.Reactive = None,
    start: o.Start = None,
    step: o.Step = None,
    timezone: o.Timezone = None,
    assign: o.Assign = None,
    days: o.Days = 1,
    correlation: o.Correlation = "space-time",
    balanced: o.Balanced = False,
    droop: o.Droop = None,
    rho: o.Rho = 0.0,
    gross_rate: o.GrossRate = 0.0,
    gross_count: o.GrossCount = 0,
    gross_kind: o.GrossKind = "offset",
    gross_size: o.GrossSize = 20.0,
    dropout: o.Dropout = 0.0,
    stale_taps: o.StaleTaps = 0.0,
    seed: o.Seed = 0,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """Make synthetic meter readings, with the truth behind them."""
    call("measure", locals())


@app.command()
def estimate(
    feeder: o.Feeder,
    readings: o.Readings,
    case: o.Case = None,
    method: o.Method = "wls",
    balanced: o.Balanced = False,
    droop: o.Droop = None,
    pseudo_band: o.PseudoBand = None,
    pseudo: o.Pseudo = True,
    pseudo_error: o.PseudoError = 50.0,
    pseudo_from: o.PseudoFrom = None,
    rho: o.Rho = 0.0,
    known_source: o.KnownSource = False,
    linear_step: o.LinearStep = "hachtel",
    kernel: o.Kernel = None,
    history: o.History = None,
    reactive: o.Reactive = None,
    start: o.Start = None,
    step: o.Step = None,
    timezone: o.Timezone = None,
    assign: o.Assign = None,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """Estimate every voltage and flow from anybody's readings."""
    call("estimate", locals())


@app.command()
def validate(
    feeder: o.Feeder,
    meters: o.Meters = None,
    method: o.Methods = None,
    case: o.Case = None,
    history: o.History = None,
    reactive: o.Reactive = None,
    start: o.Start = None,
    step: o.Step = None,
    timezone: o.Timezone = None,
    assign: o.Assign = None,
    days: o.Days = 7,
    correlation: o.Correlation = "space-time",
    balanced: o.Balanced = False,
    droop: o.Droop = None,
    pseudo_band: o.PseudoBand = None,
    pseudo: o.Pseudo = True,
    pseudo_error: o.PseudoError = 50.0,
    pseudo_from: o.SimulatedPseudoFrom = "forecast",
    rho: o.Rho = 0.0,
    known_source: o.KnownSource = False,
    linear_step: o.LinearStep = "hachtel",
    kernel: o.Kernel = None,
    gross_rate: o.GrossRate = 0.0,
    gross_count: o.GrossCount = 0,
    gross_kind: o.GrossKind = "offset",
    gross_size: o.GrossSize = 20.0,
    dropout: o.Dropout = 0.0,
    stale_taps: o.StaleTaps = 0.0,
    seed: o.Seed = 0,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """Score estimators on synthetic readings, against OpenDSS's truth."""
    call("validate", locals())


@app.command()
def observe(
    feeder: o.Feeder,
    meters: o.Meters = None,
    case: o.Case = None,
    balanced: o.Balanced = False,
    pseudo: o.Pseudo = False,
    known_source: o.KnownSource = False,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """Blind nodes, observable islands and critical readings of a meter plan."""
    call("observe", locals())


@app.command()
def place_meters(
    feeder: o.Feeder,
    meters: o.Installed = None,
    case: o.Case = None,
    balanced: o.Balanced = False,
    v_error: o.VError = 1.0,
    angle_error: o.AngleError = 5.0,
    angle_floor: o.AngleFloor = 0.05,
    probability: o.Probability = 0.95,
    product: o.Product = False,
    meter_error: o.MeterError = 1.0,
    meter_type: o.Types = None,
    cost: o.Cost = None,
    candidates: o.Candidates = None,
    allow: o.Allow = None,
    bar: o.Bar = None,
    budget: o.Budget = None,
    max_meters: o.MaxMeters = 30,
    search: o.MeterSearch = "best",
    risk: o.Risk = "analytic",
    precision: o.Precision = 0.05,
    draws: o.Draws = None,
    check_draws: o.CheckDraws = None,
    pseudo: o.Pseudo = True,
    pseudo_error: o.PseudoError = 50.0,
    rho: o.Rho = 0.0,
    known_source: o.KnownSource = False,
    history: o.History = None,
    reactive: o.Reactive = None,
    start: o.Start = None,
    step: o.Step = None,
    timezone: o.Timezone = None,
    assign: o.Assign = None,
    points: o.Points = None,
    seed: o.Seed = 0,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """The cheapest meters with which every voltage is accurate enough."""
    call("place-meters", locals())


@app.command()
def place_pmus(
    feeder: o.Feeder,
    count: o.Count = None,
    meters: o.Installed = None,
    case: o.Case = None,
    balanced: o.Balanced = False,
    survive_loss: o.SurviveLoss = False,
    existing: o.Existing = None,
    bar: o.Bar = None,
    meter_error: o.MeterError = 0.5,
    search: o.PmuSearch = "milp",
    runs: o.Runs = 100,
    time_limit: o.TimeLimit = 60.0,
    seed: o.Seed = 0,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """The PMUs that cover most SCADA readings, or the fewest that see every bus."""
    call("place-pmus", locals())


@app.command()
def island(
    feeder: o.Feeder,
    droop: o.Droop = None,
    case: o.Case = None,
    optimize: o.Optimize = False,
    vmin: o.IslandLimit = 0.9,
    vmax: o.IslandLimit = 1.1,
    out: o.Out = None,
    report: o.Report = True,
    quiet: o.Quiet = False,
) -> None:
    """The droop power flow of the feeder cut off from the grid, or its best settings."""
    call("island", locals())
