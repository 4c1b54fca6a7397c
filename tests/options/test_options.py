"""An option's one declaration decides its keyword, its flag, its check and its help."""

import inspect
import pickle
import re

import pytest
import typer.main

import cosim
from cosim.cli.commands import app
from cosim.errors import with_arguments, with_flags
from cosim.estimation.methods import ALGORITHMS
from cosim.estimation.steps import LINEAR_STEPS
from cosim.options.declaration import REQUIRED, declared, members
from cosim.options.estimation import EstimatorOptions
from cosim.options.meter_types import METER_TYPES
from cosim.options.metering import MetersOptions
from cosim.options.sampling import SamplerOptions
from cosim.options.studies import STUDIES, Estimate, PlaceMeters

CALLS = {command.replace("-", "_"): group for command, group in STUDIES.items()}
OBJECTS = {"Sampler": SamplerOptions, "Estimator": EstimatorOptions, "Meters": MetersOptions}


@pytest.mark.parametrize(("name", "group"), (CALLS | OBJECTS).items())
def test_a_signature_has_the_declared_types_and_defaults(name, group):
    parameters = inspect.signature(getattr(cosim, name)).parameters
    options = {each.name: each for each in declared(group)}
    assert parameters.keys() ^ options.keys() <= (
        {"feeder", "meters", "plan"} if name in OBJECTS else set()
    )
    for option in parameters.keys() & options.keys() - {"feeder"}:
        parameter, wanted = parameters[option], options[option]
        assert parameter.default == (
            parameter.empty if wanted.default is REQUIRED else wanted.default
        )
        assert set(members(parameter.annotation)) - {cosim.Meters} == set(wanted.types), option


@pytest.mark.parametrize(("name", "group"), STUDIES.items())
def test_a_command_has_every_option_but_the_functions(name, group):
    flags = {each.name: each for each in typer.main.get_command(app).commands[name].params}
    options = {each.name: each for each in declared(group)}
    assert options.keys() ^ flags.keys() <= {"controllers", "indicators"}
    for flag in (each for each in flags.values() if not each.required):
        assert flag.help == options[flag.name].help
        assert flag.default in (options[flag.name].default, [options[flag.name].default])


def test_the_tables_hold_what_the_options_offer():
    choices = {each.name: each.choices for each in declared(Estimate) + declared(PlaceMeters)}
    assert choices["method"] == tuple(ALGORITHMS)
    assert choices["linear_step"] == tuple(LINEAR_STEPS)
    assert choices["meter_type"] == tuple(METER_TYPES)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (cosim.assess, {"max_samples": 1}, "`max_samples` must be a whole number from 2 up."),
        (cosim.assess, {"samples": 2.5}, "`samples` must be a whole number."),
        (cosim.assess, {"cv": "1 %"}, "`cv` must be a number."),
        (cosim.assess, {"cv": float("nan")}, "`cv` must be above 0."),
        (cosim.assess, {"samples": 3, "max_samples": 4}, "Give `samples` or `max_samples`, not"),
        (cosim.assess, {"period": "month"}, "Unknown `period` 'month'. Choose from week, year."),
        (cosim.replay, {"resume": True}, "`resume` needs a folder: give `out`."),
        (cosim.replay, {"vmin": 1.2}, "Give `vmin` below `vmax`"),
        (cosim.validate, {"pseudo": False, "pseudo_band": 5}, "`pseudo_band` or `pseudo=False`"),
        (cosim.validate, {"method": "dc"}, '`method="dc"` needs `balanced`.'),
        (cosim.Sampler, {"timezone": "UTC"}, "`start`, `step` and `timezone` go with `history`."),
        (cosim.Meters, {"rho": 1}, "`rho` must lie between"),
        (cosim.Estimator, {"pseudo_from": "forecast"}, "real readings have no forecast"),
    ],
)
def test_in_python_an_error_names_the_argument(call, options, message):
    with pytest.raises(cosim.InputError, match=re.escape(message)) as raised:
        call("ieee13", **options)
    for error in (raised.value, pickle.loads(pickle.dumps(raised.value))):
        assert "--" not in repr(error)
        assert "--" in with_flags(error)


@pytest.mark.parametrize(
    "text", ["a--b.csv", "--old.csv: no such file", "bus '--x'", "in --a/b.dss"]
)
def test_a_user_s_text_is_no_flag(text):
    assert with_arguments(text) == text
