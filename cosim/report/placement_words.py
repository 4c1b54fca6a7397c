"""A placement's result in words, for the terminal and for the page."""

from collections.abc import Iterator

from cosim.errors import counted, some
from cosim.report.words import Summary, Tables, node_names, number, percent


def meter_remarks(summary: Summary, tables: Tables) -> Iterator[str]:
    options, meters = summary["options"], tables["meters"]
    if len(new := meters[meters["new"].astype(bool)]):
        places = (new["type"] + " at " + new["location"]).tolist()
        yield f"The plan adds {counted(len(new), 'meter')}: {some(places, 12)}."
    before, by_magnitude = (summary["failing_before"][key] for key in ("nodes", "magnitudes"))
    if before:
        yield f"With the installed meters alone, the target is missed at {counted(before, 'node')}."
    if before > by_magnitude:
        yield (
            f"At {before - by_magnitude:,} of them, only the angle is not accurate enough. If you "
            f"need only the magnitudes, give --angle-floor 180."
        )
    if (source := summary.get("pseudo_from", "forecast")) != "forecast":
        settings = "reported" if options["known_settings"] else "not reported"
        loads = f"pseudo-readings from the {source}" if options["pseudo"] else "no pseudo-readings"
        yield f"The plan assumes that the estimator has {loads}, and that the taps are {settings}."
    yield _verdict(summary) if summary["reached"] else shortfall(summary, tables)


def _verdict(summary: Summary) -> str:
    if summary["check"] and not summary["check"]["agrees"]:
        return "The calculation meets the target, but the final check does not confirm it."
    if summary["points"] == 1:
        return "The target is met at the rated load. To require it at other loads, give --points 5."
    return "The target is met at every operating point."


def shortfall(summary: Summary, tables: Tables) -> str:
    """Why a placement misses its target, and where."""
    options, failing = summary["options"], tables["nodes"].query("not passes")
    worst = some(node_names(failing.sort_values("probability", kind="stable")).tolist())
    if not options["max_meters"]:
        return f"The installed meters miss the target at {worst}."
    limit = "with the candidate meters" if options["budget"] is None else "within the budget"
    if summary["added"] == options["max_meters"]:
        limit = f"within --max-meters {summary['added']}"
    return f"The target is out of reach {limit}. The best plan that was found misses it at {worst}."


def pmu_remarks(summary: Summary) -> Iterator[str]:
    yield f"The PMUs are at these buses: {some(summary['buses'], 40)}."
    if genetic := summary["genetic"]:
        yield (
            f"The best of {counted(genetic['runs'], 'genetic run')} covers "
            f"{counted(genetic['best'], 'reading')}. The mean of the runs is "
            f"{number(genetic['mean'])}, and their standard deviation is "
            f"{number(genetic['std'], 2)}."
        )
    elif summary["gap"]:
        yield (
            f"The time limit ended the search. The best possible plan is at most "
            f"{percent(summary['gap'], 2)} better than this one."
        )
    else:
        yield "The solver has proved that this plan is optimal."
