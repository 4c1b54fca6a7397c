"""Read and set tap ratios and capacitor steps."""

from collections.abc import Callable

from cosim.engines.opendss.engine import Engine, each
from cosim.network.equipment import Device
from cosim.network.model import Network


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


def tap_device(engine: Engine, name: str, winding: int) -> Device:
    _select_winding(engine, name, winding)
    low, high, taps = (float(engine.Properties.Value(p)) for p in ("mintap", "maxtap", "numtaps"))
    return Device("tap", name, winding, low, high, (high - low) / max(taps, 1))


def setting_reader(engine: Engine, device: Device) -> Callable[[], float]:
    """A quick way to read one device's setting, hour after hour."""
    kind, _, short_name = device.branch.partition(".")
    if kind == "autotrans":

        def read_property() -> float:
            _select_winding(engine, device.branch, device.winding)
            return round(float(engine.Properties.Value("tap")), 10)

        return read_property
    collection = engine.Capacitors if kind == "capacitor" else engine.Transformers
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

    return read_steps if kind == "capacitor" else read_tap


def write_setting(engine: Engine, device: Device, setting: float) -> None:
    kind, _, short_name = device.branch.partition(".")
    if kind == "capacitor":
        # A control opens a bank's conductors as well as its steps.
        engine.Capacitors.Name(short_name)
        is_closed = setting or device.rests_closed
        (engine.CktElement.Close if is_closed else engine.CktElement.Open)(1, 0)
        engine.Capacitors.States([int(step < setting) for step in range(int(device.high))])
    elif kind == "transformer":
        engine.Transformers.Name(short_name)
        engine.Transformers.Wdg(device.winding)
        engine.Transformers.Tap(setting)
    else:
        _select_winding(engine, device.branch, device.winding)
        engine.Properties.Value("tap", repr(float(setting)))


def _bank_device(engine: Engine, name: str) -> Device:
    engine.Capacitors.Name(name.partition(".")[2])
    rests_closed = not (engine.CktElement.IsOpen(1, 0) or any(engine.Capacitors.States()))
    return Device("steps", name, high=engine.Capacitors.NumSteps(), rests_closed=rests_closed)


def _select_winding(engine: Engine, name: str, winding: int) -> None:
    engine.Circuit.SetActiveElement(name)
    engine.Properties.Value("wdg", str(winding))
