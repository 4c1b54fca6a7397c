"""Every option once, with its help text. Defaults stand in the commands."""

from typing import Annotated, Any

from typer import Argument, Option

_DATA, _SAMPLING, _ESTIMATOR, _FAULTS, _RUN = (
    "Load and generation",
    "Sampling",
    "Estimator",
    "Bad data",
    "Running and output",
)


def _option(text: str, metavar: str | None = None, panel: str | None = None, *names: str) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


Feeder = Annotated[
    str, Argument(metavar="FEEDER", help="An OpenDSS master file, or a name from `cosim example`.")
]
Readings = Annotated[
    str,
    Argument(metavar="READINGS", help="A table: time,kind,location,terminal,phase,value,sigma."),
]
Case = Annotated[
    list[str] | None,
    _option("A .dss file to apply on top of the feeder, or a case's name.", "FILE"),
]
Cases = Annotated[
    list[str] | None,
    _option(
        "A .dss file to apply on top of the feeder, or a case's name; `base` is the feeder alone. "
        "Repeat it to compare cases with the first.",
        "FILE",
    ),
]
Meters = Annotated[
    str | None,
    _option("A table: type,location,terminal,error_pct. Else the source alone is metered.", "FILE"),
]
Balanced = Annotated[
    bool, _option("Use the balanced equivalent, with one node a bus.", None, None, "--balanced")
]
Vmin = Annotated[float | None, _option("Lower voltage limit; else the feeder's NormVminpu.", "PU")]
Vmax = Annotated[float | None, _option("Upper voltage limit; else the feeder's NormVmaxpu.", "PU")]
Days = Annotated[int, _option("How many sampled days to meter, each hour.", "N")]

History = Annotated[
    list[str] | None,
    _option(
        "A table with a time column and one column of kW a series; NAME_kvar pairs with NAME_kw. "
        "Repeatable. Else the feeder's yearly shapes, or the bundled year.",
        "FILE",
        _DATA,
    ),
]
Reactive = Annotated[
    list[str] | None, _option("A table of kvar, under the history's column names.", "FILE", _DATA)
]
Start = Annotated[
    str | None, _option("First time of a history with no time column.", "DATE", _DATA)
]
Step = Annotated[str | None, _option("Its step if not an hour, such as 15min.", "LENGTH", _DATA)]
Timezone = Annotated[
    str | None,
    _option(
        "The zone of the feeder and of times that state none: Europe/Rome, UTC-5.", "ZONE", _DATA
    ),
]
Assign = Annotated[
    str | None,
    _option("A table, element,series,scale, for series not named after elements.", "FILE", _DATA),
]

Samples = Annotated[int | None, _option("Draw exactly this many samples.", "N", _SAMPLING)]
Cv = Annotated[
    float,
    _option(
        "Stop at this standard error, as a share of mean loss and violation.", "SHARE", _SAMPLING
    ),
]
MaxSamples = Annotated[
    int | None, _option("Stop here at the latest; else at 300 weeks or 30 years.", "N", _SAMPLING)
]
ViolationTolerance = Annotated[
    float, _option("A standard error small enough for a rare violation.", "PU_H", _SAMPLING)
]
Period = Annotated[
    str, _option("What one sample is. Only years give the spread of years.", "week|year", _SAMPLING)
]
Correlation = Annotated[
    str,
    _option(
        "space-time: the history's own, between series and hours. space-time-normal: its normal "
        "correlation. space: between series alone. Or none.",
        "KIND",
        _SAMPLING,
    ),
]
Stratified = Annotated[
    bool,
    _option(
        "Latin hypercubes of 10, for years or --correlation space or none.",
        None,
        _SAMPLING,
        "--stratified",
    ),
]
Compare = Annotated[
    bool,
    _option(
        "Also run the history itself, its typical days, and uncorrelated draws.",
        None,
        None,
        "--compare",
    ),
]
ComparedDays = Annotated[int, _option("How many typical days --compare takes.", "K")]
TypicalDays = Annotated[int | None, _option("Solve only K typical days, found by k-means.", "K")]
SampledDay = Annotated[
    str | None,
    _option(
        "Solve one day of an assessment, as in its worst_days.csv. Give its options too.",
        "SAMPLE:DAY",
        _SAMPLING,
    ),
]
Weeks = Annotated[int | None, _option("How many weeks to draw; else 10.", "N", _SAMPLING)]
Years = Annotated[int | None, _option("Draw this many whole years instead.", "N", _SAMPLING)]
Seed = Annotated[int, _option("The same seed gives the same result.", "N", _SAMPLING)]

_METHODS = "wls, wls-lnr, mcc or phase; with --balanced also decoupled, fast-decoupled or dc."
Method = Annotated[str, _option(_METHODS, "NAME", _ESTIMATOR)]
Methods = Annotated[
    list[str] | None, _option(_METHODS + " Repeat it to compare; else wls.", "NAME", _ESTIMATOR)
]
Pseudo = Annotated[
    bool, _option("Give unread loads and generators pseudo-readings.", None, _ESTIMATOR)
]
PseudoError = Annotated[
    float, _option("A pseudo-reading's largest error, three sigmas.", "PCT", _ESTIMATOR)
]
PseudoFrom = Annotated[
    str | None,
    _option(
        "ratings, or history: its mean and spread for that hour. Else history if one is given.",
        "SOURCE",
        _ESTIMATOR,
    ),
]
SimulatedPseudoFrom = Annotated[
    str,
    _option(
        "forecast: the truth with an error. history: its mean and spread. Or ratings.",
        "SOURCE",
        _ESTIMATOR,
    ),
]
Rho = Annotated[
    float, _option("Correlation between one meter's P and Q errors.", "RHO", _ESTIMATOR)
]
KnownSource = Annotated[
    bool, _option("Take the source's voltage setting as exact.", None, _ESTIMATOR, "--known-source")
]
LinearStep = Annotated[
    str, _option("How wls solves each step: hachtel, normal or qr.", "NAME", _ESTIMATOR)
]
Kernel = Annotated[
    float | None, _option("A fixed kernel for mcc, on raw per-unit residuals.", "PU", _ESTIMATOR)
]

GrossRate = Annotated[float, _option("The share of readings that are wrong.", "SHARE", _FAULTS)]
GrossCount = Annotated[int, _option("Or exactly this many errors in each snapshot.", "N", _FAULTS)]
GrossKind = Annotated[str, _option("offset, reversed or stuck.", "KIND", _FAULTS)]
GrossSize = Annotated[float, _option("The size of an offset.", "SIGMAS", _FAULTS)]
Dropout = Annotated[float, _option("The share of readings that are lost.", "SHARE", _FAULTS)]
StaleTaps = Annotated[
    float, _option("The share of tap and bank reports that repeat the last.", "SHARE", _FAULTS)
]

Record = Annotated[
    bool,
    _option("Keep every hourly voltage, current, power and setting.", None, _RUN, "--record"),
]
Resume = Annotated[bool, _option("Carry on with an interrupted run.", None, _RUN, "--resume")]
Jobs = Annotated[int | None, _option("How many processes to use; else all cores.", "N", _RUN)]
Scheduler = Annotated[
    str | None, _option("Run on this Dask scheduler's workers instead.", "ADDRESS", _RUN)
]
Engine = Annotated[
    str, _option("batch is far quicker, and OpenDSS audits it.", "opendss|batch", _RUN)
]
Out = Annotated[str | None, _option("The result folder; else results/COMMAND-FEEDER.", "DIR", _RUN)]
Report = Annotated[bool, _option("Write report.html.", None, _RUN)]
Quiet = Annotated[bool, _option("Print nothing but errors.", None, _RUN, "--quiet")]

_TARGET, _OFFER, _SEARCH = "Accuracy to reach", "Meters on offer", "Search"
Installed = Annotated[str | None, _option("The meters already there, as a meter plan.", "FILE")]
VError = Annotated[float, _option("The largest error of a voltage's magnitude.", "PCT", _TARGET)]
AngleError = Annotated[
    float, _option("Of its angle, as a share of its shift from no load.", "PCT", _TARGET)
]
AngleFloor = Annotated[
    float,
    _option("An angle error that always passes; 180 asks for magnitudes only.", "DEG", _TARGET),
]
Probability = Annotated[float, _option("With which every node must be so accurate.", "P", _TARGET)]
Product = Annotated[
    bool, _option("Multiply the two chances, as if independent.", None, _TARGET, "--product")
]
MeterError = Annotated[float, _option("A new meter's largest error, three sigmas.", "PCT", _OFFER)]
Types = Annotated[
    list[str] | None,
    _option("Offer only these: voltage, flow, injection, current, pmu.", "TYPE", _OFFER),
]
Cost = Annotated[
    list[str] | None, _option("Such as pmu=5. Else 1, and 3 for a PMU.", "TYPE=COST", _OFFER)
]
Candidates = Annotated[
    str | None, _option("Offer just the meters of this plan, which may have costs.", "FILE", _OFFER)
]
Allow = Annotated[list[str] | None, _option("Only at these buses or elements.", "NAMES", _OFFER)]
Bar = Annotated[
    list[str] | None, _option("Not at these sites; separate by commas.", "NAMES", _OFFER)
]
Budget = Annotated[float | None, _option("The most that the new meters may cost.", "COST", _OFFER)]
MaxMeters = Annotated[int, _option("The most to add; 0 only scores those there.", "N", _OFFER)]
MeterSearch = Annotated[
    str, _option("best, or the ellipse rule of Raposo (2016).", "best|ellipse", _SEARCH)
]
Risk = Annotated[str, _option("analytic, linear-mc or nonlinear-mc.", "METHOD", _SEARCH)]
Precision = Annotated[
    float, _option("Draw enough to know the risk within this share of it.", "SHARE", _SEARCH)
]
Draws = Annotated[int | None, _option("Or this many, for a Monte Carlo --risk.", "N", _SEARCH)]
CheckDraws = Annotated[
    int | None, _option("And this many for the check; 0 skips it.", "N", _SEARCH)
]
Points = Annotated[
    int | None, _option("Sampled operating points beside the rated; 5 with a history.", "N", _DATA)
]
Count = Annotated[int | None, _option("Place this many; else the fewest that see every bus.", "N")]
SurviveLoss = Annotated[
    bool, _option("See every bus even when any one PMU is lost.", None, None, "--survive-loss")
]
Existing = Annotated[
    list[str] | None, _option("Buses with a PMU, beside those in --meters.", "NAMES")
]
PmuSearch = Annotated[
    str, _option("milp is exact; genetic follows Zeba and others.", "milp|genetic", _SEARCH)
]
Runs = Annotated[int, _option("How many runs of the genetic algorithm.", "N", _SEARCH)]
TimeLimit = Annotated[
    float, _option("After this, milp gives its best and its gap.", "SECONDS", _SEARCH)
]

Droop = Annotated[
    str | None,
    _option(
        "Run as an island of these generators: bus,p_droop_pu,q_droop_pu,f0_hz,v0_pu and limits. "
        "A bundled feeder's name gives its own.",
        "FILE",
    ),
]
PseudoBand = Annotated[
    float | None, _option("Hold unread loads within this band, unweighted.", "PCT", _ESTIMATOR)
]
Optimize = Annotated[
    bool, _option("Find the settings with the least loss.", None, None, "--optimize")
]
IslandLimit = Annotated[float, _option("A limit on every voltage and no-load setting.", "PU")]
