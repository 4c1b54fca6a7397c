"""The commands. Each is made from its declared options, and calls the function of its name."""

from collections.abc import Callable
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

import cosim
from cosim.cli.calling import call
from cosim.options.declaration import REQUIRED, Option, Options, declared
from cosim.options.studies import STUDIES

app = typer.Typer(
    help="Find how an OpenDSS feeder behaves over a year, and how well its meters see it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cosim {cosim.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, metavar="", help="Print the version."),
    ] = False,
) -> None:
    pass


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The feeder to copy.")] = None,
    folder: Annotated[
        str | None, typer.Argument(help="The new folder. By default, it has the feeder's name.")
    ] = None,
) -> None:
    """List the bundled feeders, or copy one out to edit."""
    from cosim.studies import example as examples

    if name is None:
        for feeder, description in examples.list_examples().items():
            print(f"{feeder:9}{description}")
    else:
        master = examples.example(name, folder)
        print(f"Copied to {master.parent}. Try: cosim inspect {master}")


def _command(name: str, group: type[Options]) -> Callable[..., None]:
    def command(**options: Any) -> None:
        call(name, options)

    options = [each for each in declared(group) if each.on_the_command_line != "absent"]
    signature = Signature([_parameter(each) for each in options])
    vars(command)["__signature__"] = signature
    command.__annotations__ = {n: each.annotation for n, each in signature.parameters.items()}
    return command


def _parameter(option: Option) -> Parameter:
    kind: Any = next((each for each in (bool, int, float) if each in option.types), str)
    default, metavar = option.default, option.unit or "|".join(option.choices) or None
    if option.on_the_command_line == "argument":
        argument = Annotated[str, typer.Argument(metavar=metavar, help=option.help)]
        default = Parameter.empty if default is REQUIRED else default
        return Parameter(option.name, Parameter.KEYWORD_ONLY, default=default, annotation=argument)
    if option.is_repeatable or option.on_the_command_line == "repeated":
        kind, default = list[str], default and [default]
    has_no_opposite = default is False and option.on_the_command_line != "pair"
    flag = typer.Option(
        *[option.flag] * has_no_opposite,
        help=option.help,
        metavar="" if kind is bool else metavar,  # a flag takes no value
        rich_help_panel=option.panel,
    )
    annotation = Annotated[kind if default is not None else kind | None, flag]  # type: ignore[valid-type]
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


for _name, _group in STUDIES.items():
    app.command(_name, help=_group.__doc__)(_command(_name, _group))
