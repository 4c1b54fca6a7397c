"""Read and set tap ratios, capacitor steps and switches."""

from collections.abc import Callable, Collection

from cosim.engines.opendss.engine import Engine, each
from cosim.engines.opendss.properties import Properties
from cosim.network.equipment import Device
from cosim.network.model import Network

_TAP_RANGE = ("mintap", "maxtap", "numtaps")
_USUAL_TAP_STEP = 0.00625
"""For a winding whose MinTap equals its MaxTap, because tap positions are counted in steps."""


def controlled_devices(engine: Engine, network: Network) -> tuple[Device, ...]:
    """Every regulated winding, then every capacitor bank."""
    controls = engine.RegControls
    regulated = [(controls.Transformer().lower(), controls.TapWinding()) for _ in each(controls)]
    taps = [
        tap_device(engine, name, winding)
        for short_name, winding in dict.fromkeys(regulated)
        for name in (f"transformer.{short_name}", f"autotrans.{short_name}")
        if name in network.branches.index
    ]
    banks = [branch.name for branch in network.branches.items if branch.kind == "capacitor"]
    return (*taps, *(_bank_device(engine, name) for name in banks))


def resting_devices(
    engine: Engine, network: Network, controlled: Collection[Device]
) -> dict[Device, float]:
    """Every other winding, then every line that is a switch or open, and how each stands."""
    windings = [
        tap_device(engine, branch.name, winding)
        for branch in network.branches.items
        if branch.kind in ("transformer", "autotrans")
        for winding in range(1, len(branch.buses) + 1)
    ]
    switches = [
        Device("closed", f"line.{name}", open_ends=_open_ends(engine) or (1,))
        for name in each(engine.Lines)
        if f"line.{name}" in network.branches.index
        and (engine.Lines.IsSwitch() or _open_ends(engine))
    ]
    devices = (device for device in (*windings, *switches) if device not in controlled)
    return {device: setting_reader(engine, device)() for device in devices}


def unused_lines(engine: Engine) -> dict[str, set[str]]:
    """The lines that are disabled or open, each with its buses."""
    found = {}
    for name in engine.Lines.AllNames() if engine.Lines.Count() else ():
        line = Properties.of(engine, f"line.{name}")
        if not engine.CktElement.Enabled() or _open_ends(engine):
            found[line.name] = {line.text(end).partition(".")[0] for end in ("bus1", "bus2")}
    return found


def tap_device(engine: Engine, name: str, winding: int) -> Device:
    kind, _, short_name = name.partition(".")
    if kind == "transformer":  # many times quicker than by its properties
        transformer = engine.Transformers
        transformer.Name(short_name)
        transformer.Wdg(winding)
        low, high, taps = transformer.MinTap(), transformer.MaxTap(), transformer.NumTaps()
    else:
        _select_winding(engine, name, winding)
        low, high, taps = (float(engine.Properties.Value(p)) for p in _TAP_RANGE)
    return Device("tap", name, winding, low, high, (high - low) / max(taps, 1) or _USUAL_TAP_STEP)


def setting_reader(engine: Engine, device: Device) -> Callable[[], float]:
    """A quick way to read one device's setting, hour after hour."""
    kind, _, short_name = device.branch.partition(".")
    if kind == "autotrans":

        def read_property() -> float:
            _select_winding(engine, device.branch, device.winding)
            return round(float(engine.Properties.Value("tap")), 10)

        return read_property
    collection = {"capacitor": engine.Capacitors, "line": engine.Lines}.get(
        kind, engine.Transformers
    )
    collection.Name(short_name)
    index = collection.Idx()

    def read_steps() -> float:
        collection.Idx(index)
        return 0 if engine.CktElement.IsOpen(1, 0) else sum(collection.States())

    def read_tap() -> float:
        collection.Idx(index)
        collection.Wdg(device.winding)
        # Taps move by repeated addition, so one position has many last digits.
        return round(float(collection.Tap()), 10)

    def read_closed() -> float:
        collection.Idx(index)
        phases = range(1, engine.CktElement.NumPhases() + 1)
        is_open = [any(engine.CktElement.IsOpen(end, phase) for end in (1, 2)) for phase in phases]
        return 1 - sum(is_open) / len(is_open)

    return {"steps": read_steps, "tap": read_tap, "closed": read_closed}[device.kind]


def write_setting(engine: Engine, device: Device, setting: float) -> None:
    kind, _, short_name = device.branch.partition(".")
    if kind == "capacitor":
        # A control opens a bank's conductors as well as its steps.
        engine.Capacitors.Name(short_name)
        is_closed = setting or device.rests_closed
        (engine.CktElement.Close if is_closed else engine.CktElement.Open)(1, 0)
        engine.Capacitors.States([int(step < setting) for step in range(int(device.high))])
    elif kind == "line":
        engine.Lines.Name(short_name)
        for terminal in (1, 2):
            (
                engine.CktElement.Close
                if setting or terminal not in device.open_ends
                else engine.CktElement.Open
            )(terminal, 0)
    elif kind == "transformer":
        engine.Transformers.Name(short_name)
        engine.Transformers.Wdg(device.winding)
        engine.Transformers.Tap(setting)
    else:
        _select_winding(engine, device.branch, device.winding)
        engine.Properties.Value("tap", repr(float(setting)))


def _open_ends(engine: Engine) -> tuple[int, ...]:
    """Of the active line: the terminals that are open on any phase."""
    return tuple(terminal for terminal in (1, 2) if engine.CktElement.IsOpen(terminal, 0))


def _bank_device(engine: Engine, name: str) -> Device:
    engine.Capacitors.Name(name.partition(".")[2])
    rests_closed = not (engine.CktElement.IsOpen(1, 0) or any(engine.Capacitors.States()))
    return Device("steps", name, high=engine.Capacitors.NumSteps(), rests_closed=rests_closed)


def _select_winding(engine: Engine, name: str, winding: int) -> None:
    engine.Circuit.SetActiveElement(name)
    engine.Properties.Value("wdg", str(winding))
