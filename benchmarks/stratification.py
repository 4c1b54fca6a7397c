"""How much stratified draws cut the variance of the means, for the same number of weeks."""

import cosim

WEEKS = 1500


def run() -> None:
    cases = ["base", "all"]
    options = {"case": cases, "samples": WEEKS, "correlation": "space", "engine": "batch"}
    plain, stratified = (
        cosim.assess("bus23", stratified=choice, **options).summary["cases"]
        for choice in (False, True)
    )
    for case in cases:
        loss, violation = (
            (plain[case][name]["cv"] / stratified[case][name]["cv"]) ** 2
            for name in ("loss_mwh", "violation_pu_h")
        )
        print(
            f"  bus23 {case:5} variance of mean loss cut {loss:.1f}×; "
            f"of mean violation {violation:.1f}×"
        )
