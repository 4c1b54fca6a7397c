"""What MkDocs needs beyond the pages, which stay readable as plain files."""

import html
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from cosim.options.declaration import Option, declared
from cosim.options.studies import STUDIES

_ROOT = Path(__file__).parent.parent
_BESIDE_THE_DOCS = ("feeders/**/README.md", "profiles/README.md", "notebooks/*.ipynb")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(path for pattern in _BESIDE_THE_DOCS for path in _ROOT.glob(pattern)):
        name = path.relative_to(_ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """In the site, the folders beside `docs` lie within it."""
    if not page.file.generated_by:
        markdown = re.sub(
            r"\]\(\.\./((?:\.\./)*(?:feeders|profiles|notebooks)/)", r"](\1", markdown
        )
    return markdown.replace("<!-- commands -->", "\n".join(_commands()))


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the equations need no script and no network."""

    def as_mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _FORMULA.sub(as_mathml, content)


def _commands() -> Iterator[str]:
    for name, group in STUDIES.items():
        yield f"## {name}\n\n{group.__doc__} Read [its page](../studies/{name}.md) for more.\n"
        panels = defaultdict(list)
        for option in declared(group):
            if option.on_the_command_line != "absent":
                panels[option.panel or "General"].append(option)
        for panel, options in panels.items():
            yield f"| {panel} | Meaning | Default |\n|---|---|---|"
            yield from map(_row, options)
            yield ""


def _row(option: Option) -> str:
    if option.on_the_command_line == "argument":
        return f"| `{option.unit}` | {option.help} | |"
    flag = f"`{option.flag} {option.unit}`".replace(" `", "`")
    if option.default is True:
        flag += f", `--no-{option.flag[2:]}`"
    choices = ", ".join(f"`{choice}`" for choice in option.choices)
    meaning = option.help + f" The choices are {choices}." * bool(choices and not option.unit)
    default = {"None": "", "True": "on", "False": "off"}.get(str(option.default), option.default)
    return f"| {flag} | {meaning} | {default} |"
