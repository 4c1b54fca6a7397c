"""What the batch engine is proved to model: `test_properties.py` holds each entry to OpenDSS.

Any other property must be at its default, or the feeder is left to OpenDSS.
"""

from functools import cache

from cosim.engines.opendss import vocabulary
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.properties import Properties, enabled
from cosim.network.behaviour import NotModelledError

# Their matrices are the engine's own; or they only watch; or they are held still.
_PASSIVE = (
    *("line", "transformer", "autotrans", "capacitor", "reactor"),
    *("monitor", "energymeter", "sensor", "fuse", "recloser", "relay", "swtcontrol"),
)
# A bare name allows any value. `name=a|b` allows these alone.
_LISTS = {
    "load": """
        phases bus1 kv kw pf kvar kva conn model=1|2|3|4|5|8 status vminpu vmaxpu vlowpu zipv
        cvrwatts cvrvars xfkva allocationfactor kwh kwhdays cfactor yearly daily duty
        class numcust relweight vminnorm vminemerg %mean %stddev %seriesrl puxharm xrharm
        spectrum basefreq enabled like""",
    "generator": """
        phases bus1 kv kw pf kvar kva mva conn model=1|2 status vminpu vmaxpu yearly daily duty
        maxkvar minkvar vpu pvfactor class xd xdp xdpp xrdp h d spectrum basefreq enabled like""",
    "pvsystem": """
        phases bus1 kv conn model=1|2 vminpu vmaxpu irradiance pmpp %pmpp pf kvar kva kvarmax
        kvarmaxabs %cutin %cutout effcurve p-tcurve temperature varfollowinverter wattpriority
        yearly daily duty %r %x class spectrum basefreq enabled like""",
    "vsource": """
        bus1 bus2 phases basekv pu angle frequency mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0
        z1 z0 z2 puz1 puz0 puz2 basemva scantype spectrum basefreq enabled like""",
    "regcontrol": """
        transformer winding tapwinding vreg band ptratio remoteptratio ctprim r x ldc_z bus ptphase
        vlimit delay tapdelay maxtapchange inversetime tapnum eventlog basefreq enabled like""",
    "capcontrol": """
        element terminal capacitor type=current|voltage|kvar|time|powerfactor ptratio ctratio
        onsetting offsetting delay delayoff deadtime voltoverride vmax vmin ctphase ptphase
        pctminkvar eventlog basefreq enabled like""",
    "invcontrol": """
        derlist pvsystemlist mode=voltvar vvc_curve1 deltaq_factor refreactivepower
        voltagechangetolerance varchangetolerance eventlog basefreq enabled like""",
    "loadshape": """
        npts interval sinterval minterval mult pmult qmult csvfile pqcsvfile sngfile dblfile
        action mean stddev pmax qmax pbase qbase like""",
}
PROVED: dict[str, dict[str, tuple[str, ...]]] = {
    kind: {
        name: tuple(filter(None, values.split("|")))
        for name, _, values in (entry.partition("=") for entry in entries.split())
    }
    for kind, entries in _LISTS.items()
}


def require_proved(circuit: Circuit) -> None:
    """Raises `NotModelledError`, naming the first thing that is not on the list."""
    engine = circuit.engine
    for kind in sorted(circuit.element_counts.keys() - set(_PASSIVE)):
        for element in enabled(engine, kind):
            _require_listed(element)
    for name in dict.fromkeys(shape.name for shape in circuit.shapes.followed.values()):
        _require_listed(Properties.of(engine, f"loadshape.{name}"))
    for is_set, what in (
        (engine.Solution.Year() > 1, "load growth"),
        (circuit.is_frozen, "loads solved as admittances"),
        (circuit.network.power_scale != 1, "a positive-sequence model"),
    ):
        if is_set:
            raise NotModelledError(what)


def _require_listed(element: Properties) -> None:
    if element.kind not in PROVED:
        raise NotModelledError(element.name)
    for name, allowed in _restricted(element.kind).items():
        if (value := element.text(name)) not in allowed:
            raise NotModelledError(f"{name}={value} in {element.name}")


@cache
def _restricted(kind: str) -> dict[str, tuple[str, ...]]:
    defaults = vocabulary.defaults(kind, leaving_out=PROVED[kind])
    allowed = {name: (value,) for name, value in defaults.items()} | PROVED[kind]
    return {name: values for name, values in allowed.items() if values}
