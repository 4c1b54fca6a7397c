import io
import re
import shlex
from html.parser import HTMLParser

import pytest
from matplotlib.figure import Figure

import cosim
from cosim.report.annual_findings import replay_command
from cosim.report.words import number, with_margin


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.lasttag not in ("script", "style"):
            self.text += data.replace("\u00a0", " ")


def test_the_assessment_has_its_findings_and_every_figure(tmp_path):
    result = cosim.assess("bus23", case=["base", "voltvar"], samples=4, jobs=1, out=tmp_path)
    figures = cosim.load(tmp_path).figures()
    assert set(figures) == {
        *("risk_map", "voltage_along_feeder", "voltage_by_hour", "taps", "capacitor_duty"),
        *("convergence", "histograms", "correlation"),
    }
    assert all(isinstance(figure, Figure) for figure in figures.values())
    page = Page(tmp_path / "report.html")
    assert len(page.links) == len(figures)
    assert all(link.startswith("data:image/png") for link in page.links)
    loss = re.search(r"Losses are ([\d,]+) ± ", page.text)[1]
    assert float(loss.replace(",", "")) == round(
        result.summary["cases"]["base"]["loss_mwh"]["mean"]
    )
    assert "the spread is a week's, not a year's" in page.text
    assert "worst at bus 23 (undervoltage)" in page.text


@pytest.mark.parametrize(
    "study", ["inspect", "assess", "replay", "measure", "estimate", "validate", "observe"]
)
def test_users_names_stay_text(small, write, history, tmp_path, study):
    name = "<blink>$x^$&amp"
    feeder = small(f"New Line.odd bus1=b bus2={name}\nNew Load.odd bus1={name} kv=11 kw=900")
    options = {
        "assess": {"samples": 2, "history": history},
        "replay": {"history": history.iloc[:24]},
        "validate": {"days": 1},
    }.get(study, {})
    readings = [cosim.measure(feeder).readings] if study == "estimate" else []
    result = getattr(cosim, study)(feeder, *readings, out=tmp_path / "out", **options)
    page = Page(tmp_path / "out/report.html")
    assert "blink" not in page.tags
    assert study == "measure" or name in page.text
    assert not re.search(r"\b(nan|None)\b", page.text)
    for figure in result.figures().values():
        figure.savefig(io.BytesIO(), dpi=20)


def test_the_printed_replay_command_repeats_the_options(small, history, tmp_path):
    history.to_csv(tmp_path / "my year.csv")
    options = {"history": tmp_path / "my year.csv", "seed": 1, "stratified": True, "jobs": 1}
    summary = cosim.assess(small(), samples=20, **options).summary
    words = shlex.split(replay_command(summary, 7, 2), posix=False)
    history_path = f'"{options["history"]}"'
    assert words[3:] == [
        "--sampled-day",
        "7:2",
        "--history",
        history_path,
        "--seed",
        "1",
        "--stratified",
    ]


@pytest.mark.parametrize(
    ("mean", "margin", "text"),
    [(1388.26, 4.2, "1,388 ± 4"), (9.512, 0.71, "9.5 ± 0.7"), (0, 0, "0"), (2.5, None, "2.500")],
)
def test_a_mean_has_no_more_digits_than_its_margin(mean, margin, text):
    assert with_margin(mean, margin) == text
    assert number(None) == "–"
