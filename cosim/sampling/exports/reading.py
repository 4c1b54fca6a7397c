"""Take users' history files through the stages, one after another."""

from collections.abc import Collection, Sequence
from functools import cache

from cosim import bundled
from cosim.errors import InputError, require
from cosim.options.declaration import as_list
from cosim.options.sampling import HistoryFiles
from cosim.options.types import TableSource
from cosim.sampling.exports.cleaning import Cleaner
from cosim.sampling.exports.ends import marks_ends
from cosim.sampling.exports.green_button import is_xml, read_green_button
from cosim.sampling.exports.joining import join
from cosim.sampling.exports.layouts import lay_out
from cosim.sampling.exports.nem12 import is_nem, read_nem12
from cosim.sampling.exports.series import parts_of
from cosim.sampling.exports.survey import Survey, survey_of
from cosim.sampling.exports.units import Unit, unit_of
from cosim.sampling.exports.zones import on_one_clock
from cosim.sampling.history import History
from cosim.tables.grid import Grid
from cosim.tables.inputs import Inputs
from cosim.tables.table import Table


def read_survey(
    inputs: Inputs,
    options: HistoryFiles,
    elements: Collection[str] = (),
    assigned: Collection[str] = (),
    keeps_spares: bool = False,
    steps_an_hour: int = 1,
) -> Survey | None:
    """The user's history, if they gave one.

    `elements` are the names by which the feeder's elements call for a series, and `assigned` those
    that an assignment does. Only such series decide which days are kept. With
    `keeps_spares`, columns of import and export stay beside their net though nothing asks for them.
    With `steps_an_hour`, the series keep their detail down to such steps.
    """
    unit = _parse_unit(options.unit)
    active, reactive = (
        _read(inputs, role, as_list(getattr(options, role))) for role in ("history", "reactive")
    )
    if not active:
        require(not reactive, "--reactive gives only the kvar. Give the kW with --history.")
        require(
            not (options.start or options.step or options.timezone),
            "--start, --step and --timezone go with --history.",
        )
        require(not (options.stamps or unit), "--stamps and --unit go with --history.")
        return None
    exports = [lay_out(table, options.start, options.step) for table in (*active, *reactive)]
    times = [each.clock.times for each in exports]
    clocks = on_one_clock([each.table for each in exports], times, options.timezone)
    parts = [
        parts_of(
            each,
            Cleaner(each, clock, marks_ends(each, options.stamps), steps_an_hour),
            unit,
            elements,
        )
        for each, clock in zip(exports, clocks, strict=True)
    ]
    files = len(active)
    del active, reactive, exports  # they may hold gigabytes
    wanted, notes = {*elements, *assigned}, list[str]()
    survey = survey_of(
        join(parts[:files], parts[files:], wanted, notes), wanted, notes, keeps_spares
    )
    inputs.note(*notes)
    return survey


def bundled_year(inputs: Inputs) -> History:
    history, inputs.checksums["bundled year"] = _read_bundled_year()
    inputs.note(
        "No --history was given, so the bundled year is used. It has German load, PV and wind "
        "data of 2016."
    )
    return history


@cache
def _read_bundled_year() -> tuple[History, str]:
    survey = read_survey(inputs := Inputs(), HistoryFiles(history=bundled.YEAR))
    assert survey is not None
    return survey.history, inputs.checksums["history"]


def _read(inputs: Inputs, role: str, sources: Sequence[TableSource]) -> list[Table]:
    return [
        inputs.read(source, role if len(sources) == 1 else f"{role} {number}", convert=_converted)
        for number, source in enumerate(sources, start=1)
    ]


def _converted(content: str | Grid, name: str) -> Table | None:
    if isinstance(content, str):
        return read_green_button(content, name) if is_xml(content) else None
    return read_nem12(content, name) if is_nem(content) else None


def _parse_unit(written: str | None) -> Unit | None:
    if written is None:
        return None
    unit = unit_of(str(written))
    if unit is None or unit.quantity in ("other", "kvar"):
        raise InputError(f"--unit '{written}' must be W, kW, MW, Wh, kWh, MWh, kVA or A.")
    return unit
