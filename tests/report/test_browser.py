"""The report in a real browser, with no network."""

import os
import shutil

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import cosim

BROWSER = os.environ.get("COSIM_BROWSER") or next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
ODD = "</script><img/src/onerror>&amp"

pytestmark = [
    pytest.mark.skipif(not BROWSER, reason="needs Chromium on the PATH, or in COSIM_BROWSER"),
    pytest.mark.xdist_group("browser"),
]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def visit(browser):
    """A page must raise no error, and ask for no other file."""
    trouble, contexts = [], []

    def opened(folder, **options):
        contexts.append(browser.new_context(offline=True, **options))
        page, address = contexts[-1].new_page(), (folder / "report.html").as_uri()
        page.on("pageerror", trouble.append)
        page.on("request", lambda r: r.url.startswith((address, "data:")) or trouble.append(r.url))
        page.goto(address)
        return page

    yield opened
    for context in contexts:
        context.close()
    assert not trouble


@pytest.fixture(scope="module")
def comb(tmp_path_factory):
    """Twenty laterals of twenty buses, with coordinates."""
    folder = tmp_path_factory.mktemp("comb")
    lines, places = ["New Circuit.comb bus1=n0_0 basekv=11"], ["n0_0,1,1"]
    for x, y in ((x, y) for x in range(20) for y in range(20) if x or y):
        bus, parent = f"n{x}_{y}", f"n{x}_{y - 1}" if y else f"n{x - 1}_0"
        lines += [f"New Line.{bus} bus1={parent} bus2={bus} length=0.4 units=km"]
        lines += [f"New Load.{bus} bus1={bus} kv=11 kw=9"]
        places += [f"{bus},{x + 1},{y + 1}"]
    lines += [f"New Line.odd bus1=n19_19 bus2={ODD}"]
    lines += ["Set voltagebases=[11]", "CalcVoltageBases", "BusCoords places.csv"]
    (folder / "places.csv").write_text("\n".join(places))
    (folder / "master.dss").write_text("\n".join(lines))
    cosim.inspect(folder / "master.dss", out=folder / "out")
    return folder / "out"


def find(page, text):
    page.get_by_label("Bus name").fill(text)
    page.get_by_role("button", name="Find").click()


def column(page, table, index):
    return (
        page.locator(".list").nth(table).locator(f"td:nth-child({index}):visible").all_inner_texts()
    )


def test_a_bus_is_found_by_name_and_shows_its_values_when_pointed_at(visit, comb):
    page, voltages = visit(comb), pd.read_csv(comb / "buses.csv", index_col="bus")["v_min_pu"]
    tip, names = page.locator(".bus-values"), page.locator(".bus-name")
    expect(names).to_have_count(0)
    find(page, " N12_7.2 ")
    expect(tip).to_have_text(f"Bus n12_7Voltage, pu: {voltages['n12_7']:.4f}")
    assert {"n12_7", "n13_7"} < set(names.all_inner_texts())

    # The bus lies at the centre, and its eastern neighbour as far away as their names are.
    page.locator(".canvas").scroll_into_view_if_needed()
    box = page.locator(".canvas").bounding_box()
    west, east = (names.get_by_text(bus).bounding_box()["x"] for bus in ("n12_7", "n13_7"))
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x + east - west, y)
    expect(tip).to_have_text(f"Bus n13_7Voltage, pu: {voltages['n13_7']:.4f}")
    page.mouse.move(x + (east - west) / 2, y)
    expect(tip).to_have_count(0)

    find(page, "nowhere")
    expect(page.locator("output")).to_have_text("No bus has “nowhere” in its name.")


def test_the_map_zooms_by_its_buttons_and_once_clicked_by_the_wheel(visit, comb):
    page = visit(comb)
    names = page.locator(".bus-name")
    for _ in range(2):
        page.get_by_role("button", name="Zoom in").click()
    expect(names.first).to_be_visible()
    page.get_by_role("button", name="Whole feeder").click()
    expect(names).to_have_count(0)
    page.locator(".canvas").click()
    page.mouse.wheel(0, -1500)
    expect(names.first).to_be_visible()


def test_a_name_that_looks_like_markup_stays_text(visit, comb):
    page = visit(comb)
    find(page, "onerror")
    expect(page.locator(".bus-values b")).to_have_text(f"Bus {ODD}")
    expect(page.locator("output")).to_have_text(f"This is bus {ODD}.")
    assert page.locator("img").count() == len(cosim.load(comb).figures())


def test_a_long_table_is_folded_and_all_its_rows_are_sorted(visit, comb):
    page, branches = visit(comb), pd.read_csv(comb / "branches.csv")
    assert len(column(page, 0, 1)) == 10
    for ascending in (True, False):
        page.get_by_role("button", name="Loading, %").click()
        expected = branches["loading_pct"].sort_values(ascending=ascending).head(10)
        shown = list(map(float, column(page, 0, 2)))
        assert shown == pytest.approx(list(expected), rel=1e-3, abs=1e-5)
    page.get_by_role("button", name="Element").click()
    assert column(page, 0, 1) == [f"line.n0_{y}" for y in range(1, 11)]
    page.get_by_text(f"Show all {len(branches)} rows").click()
    assert len(column(page, 0, 1)) == len(branches)


def test_each_case_has_its_own_view(visit, tmp_path):
    cases = ["base", "capacitors"]
    buses = cosim.assess("bus23", case=cases, samples=2, jobs=1, out=tmp_path).buses
    page = visit(tmp_path)
    assert page.locator("h2").all_inner_texts()[:2] == ["Where voltage is at risk", "Indicators"]
    find(page, "23")
    for case in cases:
        page.get_by_label("What the map shows").select_option(case)
        lowest = buses.set_index(["case", "bus"]).loc[(case, "23"), "v_min_pu"]
        expect(page.locator(".bus-values")).to_contain_text(f"Lowest voltage, pu: {lowest:.4f}")


@pytest.mark.parametrize("is_printed", [True, False])
def test_on_paper_and_without_scripts_the_map_is_a_picture(visit, comb, is_printed):
    page = visit(comb, java_script_enabled=is_printed)
    picture = page.get_by_alt_text("The feeder", exact=True)
    if is_printed:
        expect(picture).to_be_hidden()
        page.emulate_media(media="print")
        expect(page.get_by_text("These are 10 of 400 rows.")).to_be_visible()
    expect(picture).to_be_visible()
    expect(page.locator(".viewer")).to_be_hidden()
    assert len(column(page, 0, 1)) == 10
