"""How much stratified draws cut the variance of the means, for the same number of weeks."""

import cosim
from benchmarks.common import verdict

WEEKS = 1500


def run() -> None:
    cases = ["base", "all"]
    plain, stratified = (
        cosim.assess("bus23", case=cases, samples=WEEKS, stratified=choice).summary["cases"]
        for choice in (False, True)
    )
    for case in cases:
        loss, violation = (
            (plain[case][name]["cv"] / stratified[case][name]["cv"]) ** 2
            for name in ("loss_mwh", "violation_pu_h")
        )
        print(
            f"  bus23 {case:5} variance of mean loss cut {loss:.1f}× {verdict(loss >= 8, '8')}; "
            f"of mean violation {violation:.1f}×"
        )
