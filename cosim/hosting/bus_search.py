"""Every figure of one bus: its row of the table."""

from typing import Any

from cosim.arrays import Array
from cosim.hosting import single_hours
from cosim.hosting.places import NO_LIMIT
from cosim.hosting.scenario import Aims
from cosim.hosting.screening import Screening
from cosim.hosting.search import Capacity, Search
from cosim.hosting.shortlist import Shortlist
from cosim.hosting.trials import Finding, Trials

_UNLIMITED = Finding(-1, 0, NO_LIMIT, "")


def search_bus(trials: Trials, shortlist: Shortlist, values: Array, aims: Aims) -> dict[str, Any]:
    """`values` are hours by the shortlist's places, without the plant."""
    screening, scenario = Screening(trials, shortlist, values), trials.scenario

    def is_token(found: Capacity, output: float) -> bool:
        """Whether half the plant already worsens the violation that stops the whole."""
        if not (violation := found.old_violation(aims.token_kw)):
            return False
        excess = screening.excess_in(violation.hour, output * found.kw / 2)
        return excess > -0.75 * scenario.limits.worse_pu

    search = Search(trials, screening, aims)
    firm = search.over_every_hour(search.capacity()) if aims.every_hour else search.capacity()
    limit = firm.limit or _UNLIMITED
    takes_nothing = is_token(firm, scenario.output[limit.hour])
    row: dict[str, Any] = {
        "bus": shortlist.site.bus,
        "capacity_kw": 0.0 if takes_nothing else firm.kw,
        "limited_by": limit.limited_by,
        "limited_at": limit.limited_at,
        "limited_on": limit.hour,
        "violated_before": limit.was_there,
        "phases": len(shortlist.site.phases),
    }
    if scenario.is_history:
        usual = single_hours.conventional(trials, screening, aims.top_kw)
        row["conventional_kw"] = 0.0 if is_token(usual, 1) else usual.kw
        row["conventional_limited_by"] = (usual.limit or _UNLIMITED).limited_by
        row["conventional_limited_at"] = (usual.limit or _UNLIMITED).limited_at
        for pct, kw in single_hours.flexible(trials, screening, firm.kw, aims).items():
            row[f"curtailed_{pct}pct_kw"] = 0.0 if takes_nothing and kw < aims.token_kw else kw
    return row | {"solved_hours": trials.solved_hours}
