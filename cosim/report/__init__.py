"""Results for people: a short table, findings in words, figures and the HTML page.

Everything here is made from a result's summary and tables, so it works on a reopened folder too.
"""

from cosim.report.overviews import overview

__all__ = ["overview"]
