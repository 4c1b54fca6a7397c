"""The manual's commands and code, and the notebooks, run as they stand."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parent.parent
PAGES = sorted(
    path
    for pattern in ("*.md", "docs/**/*.md", "feeders/**/*.md", "profiles/*.md")
    for path in ROOT.glob(pattern)
)


def examples(page):
    """A block with a title is written to the file of that name, for what follows."""
    blocks = re.findall(
        r'^```(\w+)(?: title="(\S+)")?\n(.*?)^```', page.read_text("utf-8"), re.S | re.M
    )
    return [
        (language, name, text)
        for language, name, text in blocks
        if name or language == "python" or (language == "sh" and re.search("^cosim ", text, re.M))
    ]


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda path: path.name)
def test_the_examples_run(page, run, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, name, text in examples(page):
        if name:
            write(name, text)
        elif language == "python":
            exec(text, names)
        else:
            for line in re.findall("^cosim (.*)", text.replace("\\\n", ""), re.M):
                status, _, errors = run(line)
                assert (status, errors) == (0, ""), line


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_is_small_holds_its_figures_and_runs(path, tmp_path):
    def figure_count():
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return sum("image/png" in output.get("data", ()) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    stored = figure_count()
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", ()):  # of the control study, which is long
            cell.source += "\nWEEKS, HOURS_BETWEEN_SCANS = 1, 24"
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    assert figure_count() == stored > 0
    assert path.stat().st_size < 300_000


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            linked = page.parent / (target or page.name)
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall("^#+ (.*)", linked.read_text("utf-8").lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], (
                    anchor
                )
