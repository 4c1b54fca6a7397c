"""The work unit of `hosting-capacity`: some buses of one scenario, which share one compile."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Array
from cosim.hosting.baseline import Course
from cosim.hosting.scenario import Aims, Scenario
from cosim.hosting.shortlist import Shortlist
from cosim.hosting.trials import Trials


@dataclass(frozen=True, eq=False)
class BusUnit:
    scenario: Scenario
    course: Course
    aims: Aims
    shortlists: Sequence[Shortlist]
    places: Array
    values: Array
    """The places of all the shortlists, and their values by hour."""

    def run(self) -> dict[str, Array]:
        """The columns of the table of buses."""
        from cosim.hosting.bus_search import search_bus  # it loads numba

        stepper = self.scenario.stepper(*(each.site for each in self.shortlists))
        places, rows = self.scenario.places(stepper.circuit), []
        for number, shortlist in enumerate(self.shortlists):
            trials = Trials(self.scenario, self.course, stepper, places, shortlist.site, number)
            values = self.values[:, np.searchsorted(self.places, shortlist.places)]
            rows.append(search_bus(trials, shortlist, values, self.aims))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
