"""The HTML report: one file that needs nothing else."""

import base64
import io
from collections.abc import Callable
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from cosim.report import (
    annual_page,
    estimation_pages,
    feeder_pages,
    hosting_page,
    island_page,
    placement_pages,
)
from cosim.report.map_data import map_data
from cosim.report.overviews import overview
from cosim.report.sections import UNFOLDED_ROWS, Page, Section
from cosim.report.style import styled
from cosim.report.words import Summary, Tables

_PAGES: dict[str, Callable[[Summary, Tables], Page]] = {
    "inspect": feeder_pages.inspect,
    "sample": feeder_pages.sample,
    "assess": annual_page.page,
    "replay": annual_page.page,
    "hosting-capacity": hosting_page.page,
    "measure": estimation_pages.measure,
    "estimate": estimation_pages.estimate,
    "validate": estimation_pages.validate,
    "observe": estimation_pages.observe,
    "island": island_page.page,
    "place-meters": placement_pages.place_meters,
    "place-pmus": placement_pages.place_pmus,
}


def figures(summary: Summary, tables: Tables) -> dict[str, Figure]:
    sections = _PAGES[summary["command"]](summary, tables).sections
    with styled():
        return {section.name: section.draw() for section in sections if section.draw}


def render(summary: Summary, tables: Tables) -> str:
    environment = Environment(
        loader=PackageLoader("cosim.report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_unbroken,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = _PAGES[summary["command"]](summary, tables)
    return environment.get_template("page.html").render(
        overview=overview(summary, tables),
        page=page,
        first_figure=next((section for section in page.sections if section.draw), None),
        summary=summary,
        unfolded_rows=UNFOLDED_ROWS,
        image=_image,
        map_data=map_data,
        asset=_asset,
    )


def _asset(name: str) -> Markup:
    return Markup((files("cosim.report") / "assets" / name).read_text("utf-8"))


def _unbroken(value: object) -> object:
    """Keep a number on one line with its % or its ±."""
    if type(value) is not str:
        return value
    return value.replace(" %", "\u00a0%").replace(" ± ", "\u00a0±\u00a0")


def _image(section: Section) -> str:
    assert section.draw is not None
    buffer = io.BytesIO()
    with styled():
        section.draw().savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode("ascii")
