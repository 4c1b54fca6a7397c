"""The currents of loads, generators and inverters, from their series and their voltages."""

from math import copysign, exp, isnan, log, sqrt, tanh

from cosim.arrays import Complexes, Floats
from cosim.compiled import inner
from cosim.engines.batch.compiled_network import CompiledNetwork
from cosim.engines.batch.phasors import put
from cosim.engines.batch.rows import add_product, follow_difference
from cosim.engines.batch.scenarios import ASKED_KVAR, AVAILABLE_KW, KVAR, KW, PANEL_KW, Batch


@inner
def take_series(grid: CompiledNetwork, batch: Batch, scenario: int, series: Complexes) -> None:
    """Give one scenario the powers of its next hour."""
    ports, drives, nominal = grid.ports, grid.drives, batch.nominal
    for index in range(len(ports)):
        drive = drives[index]
        value = series[drive.series] if drive.series < len(series) else 1 + 0j
        kw = drive.kw_per_kw * value.real
        kvar = drive.kvar_per_kw * value.real + drive.kvar_per_kvar * value.imag
        put(
            nominal, index, scenario, complex(kw * ports[index].per_kw, -kvar * ports[index].per_kw)
        )
        if ports[index].inverter >= 0:
            batch.inverters[scenario, ports[index].inverter, PANEL_KW] = kw
    for index in range(len(grid.inverters)):
        inverter, state = grid.inverters[index], batch.inverters[scenario, index]
        panel_kw = state[PANEL_KW] * inverter.temperature_factor
        is_on = panel_kw >= (
            inverter.cut_out_kw if batch.is_on[scenario, index] else inverter.cut_in_kw
        )
        batch.is_on[scenario, index] = is_on
        efficiency = on_curve(grid, index, panel_kw / inverter.kva) if is_on else 1.0
        state[AVAILABLE_KW] = panel_kw * efficiency
        run_inverter(grid, batch, scenario, index)


@inner
def run_inverter(grid: CompiledNetwork, batch: Batch, scenario: int, index: int) -> None:
    """What it gives, within its limits, of the power at hand and the kvar asked of it."""
    inverter, state, is_on = (
        grid.inverters[index],
        batch.inverters[scenario, index],
        batch.is_on[scenario, index],
    )
    kw = min(state[AVAILABLE_KW], inverter.kw_most) if is_on else 0.0
    kvar = kw * inverter.kvar_per_kw if isnan(state[ASKED_KVAR]) else state[ASKED_KVAR]
    kvar = min(max(kvar, inverter.kvar_least), inverter.kvar_most)
    if inverter.vars_follow_watts and not is_on:
        kvar = 0.0
    if kw**2 + kvar**2 > inverter.kva**2:
        if inverter.has_watt_priority:
            kw = min(kw, inverter.kva)
            kvar = copysign(sqrt(inverter.kva**2 - kw**2), kvar)
        else:
            kw = sqrt(max(inverter.kva**2 - kvar**2, 0.0))
    state[KW], state[KVAR] = kw, kvar
    for port in range(grid.inverter_ports[index, 0], grid.inverter_ports[index, 1]):
        put(batch.nominal, port, scenario, complex(kw, -kvar) * grid.ports[port].per_kw)


@inner
def on_curve(grid: CompiledNetwork, curve: int, x: float) -> float:
    right, points = grid.curve_starts[curve] + 1, grid.curves
    while right < grid.curve_starts[curve + 1] - 1 and points[0, right] < x:
        right += 1
    slope = (points[1, right] - points[1, right - 1]) / (points[0, right] - points[0, right - 1])
    return float(points[1, right - 1] + slope * (x - points[0, right - 1]))


@inner
def inject(grid: CompiledNetwork, batch: Batch) -> None:
    """Replace the node voltages by the currents injected there."""
    x, across, drawn, count = batch.voltages, batch.across, batch.drawn, batch.voltages.shape[2]
    for node in range(len(grid.norton)):
        current = grid.norton[node]
        for scenario in range(count):
            put(x, node, scenario, current)
    for index in range(len(grid.ports)):
        port, limits = grid.ports[index], grid.limits[index]
        _admittances(limits, grid.shares[index], across[index], batch.nominal[index], drawn[index])
        if limits[4] or limits[5] or limits[6]:
            _bend(limits, across[index], drawn[index])
        add_product(x, port.first, 1.0, -1.0, drawn, index, across, index)
        if port.second < len(grid.norton):
            add_product(x, port.second, 1.0, 1.0, drawn, index, across, index)


@inner
def _admittances(
    limits: Floats, shares: Floats, across: Floats, nominal: Floats, found: Floats
) -> None:
    rated, v_low, v_min, v_max = limits[0], limits[1], limits[2], limits[3]
    p, q = _zones(shares[0]), _zones(shares[1])
    for scenario in range(across.shape[1]):
        inverse = rated / sqrt(across[0, scenario] ** 2 + across[1, scenario] ** 2 + 1e-30)
        zone = (inverse * v_low >= 1, inverse * v_min >= 1, inverse * v_max < 1)
        found[0, scenario] = nominal[0, scenario] * _share(p, zone, inverse)
        found[1, scenario] = nominal[1, scenario] * _share(q, zone, inverse)


@inner
def _zones(shares: Floats) -> tuple[float, ...]:
    """Those of the shares that can be other than zero, out of memory and into registers."""
    return shares[0, 0], shares[0, 1], shares[1, 0], shares[1, 1], shares[1, 2], shares[2, 0]


@inner
def _share(zones: tuple[float, ...], zone: tuple[bool, bool, bool], inverse: float) -> float:
    is_collapsed, is_low, is_high = zone
    low, middle = (
        zones[0] + zones[1] * inverse,
        zones[2] + (zones[3] + zones[4] * inverse) * inverse,
    )
    share = zones[5] if is_high else middle
    share = low if is_low else share
    return 1.0 if is_collapsed else share


@inner
def _bend(limits: Floats, across: Floats, found: Floats) -> None:
    """The exponents and the cut-off, which few loads have and no vector instruction serves."""
    rated, v_low, v_min, v_max = limits[0], limits[1], limits[2], limits[3]
    p_exponent, q_exponent, cutoff = limits[4], limits[5], limits[6]
    for scenario in range(across.shape[1]):
        v, p, q = sqrt(across[0, scenario] ** 2 + across[1, scenario] ** 2) / rated, 1.0, 1.0
        if v_low < v < cutoff + 0.04 and cutoff:
            p = q = (1 + tanh(500 * (v - cutoff))) / 2
        elif v_min < v <= v_max and not cutoff:
            p, q = exp(p_exponent * log(v)), exp(q_exponent * log(v))
        found[0, scenario] *= p
        found[1, scenario] *= q


@inner
def follow_ports(grid: CompiledNetwork, batch: Batch, change: Floats) -> None:
    """Take the new voltage across each port, and find each scenario's largest change, squared."""
    x, across = batch.voltages, batch.across
    for scenario in range(len(change)):
        change[scenario] = 0
    for index in range(len(grid.ports)):
        first, second = grid.ports[index].first, grid.ports[index].second
        follow_difference(across, index, x, first, second, change)
