import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim import InputError
from cosim.tables.reader import read_table
from cosim.tables.stored import TableFile
from cosim.tables.writing import column_types, write_table

CLEAN = "bus,error_pct\n007,1.5\nsão,1234.25\n1e3,-2\n"
FIELDS = ("bus", "error_pct")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("ã", "a\u0303"),
        "bus;error_pct\n007;1,5\nsão;1.234,25\n1e3;-2\n",
        "sep=;\nbus;error_pct\n007;1,5\nsão;1 234,25\n1e3;−2\n",
        'bus,error_pct\n007,1.5%\nsão,"1,234.25"\n1e3,-2\n',
        "Meters,,\n# a comment\n\n, BUS , Error Pct \n,007, 1.5\n,,\n,SÃO,1234.25\n,1E3,-2\n",
        CLEAN + "\nExported by the GIS\n",
        "bus,error_pct\n007,1.5\nbus,error_pct\nsão,1234.25\n1e3,-2\n",
    ],
)
def test_a_table_as_people_save_it_reads_like_a_clean_one(write, content):
    table = read_table(write("t.csv", content), "test", FIELDS)
    assert table.text("bus") == ["007", "são", "1e3"]
    assert table.numbers("error_pct").tolist() == [1.5, 1234.25, -2]


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_workbooks_and_parquet(tmp_path, suffix):
    frame = pd.DataFrame({"Bus": [671, 7], "time": pd.to_datetime(["2020-01-02 03:00"] * 2)})
    path = tmp_path / f"t{suffix}"
    (frame.to_excel if suffix == ".xlsx" else frame.to_parquet)(path, index=False)
    table = read_table(path, "test")
    assert table.text("bus") == ["671", "7"]
    assert table.times("time").clock[0] == pd.Timestamp("2020-01-02 03:00")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("bus,error_pct\n", "no rows"),
        ("bus,eror\n1,2\n", "no column 'error_pct'"),
        ("bus,error_pct\n1,2\n\n2,x\n", "line 4: error_pct 'x' is not a number"),
        ("bus,error_pct\n1,inf\n", "line 2.*not a finite"),
        ("bus,error_pct\n1,2,5\n", "line 2: '5' is under no column"),
        ('bus,error_pct\n1,"1,234"\n', "line 2.*decimal mark or thousands"),
        ("bus;error_pct\n1;780\n2;1.250\n", "line 3.*decimal mark or thousands"),
        ("bus;error_pct\n1;780\n2;1,250\n", "line 3.*decimal mark or thousands"),
        ("bus;error_pct\n1;1,5\n2;2.5\n", "line 3.*decimal mark"),
        ("bus,error_pct,Bus\n1,2,3\n", "2 columns named 'bus'"),
    ],
)
def test_a_bad_table_is_refused_by_file_line_and_cause(write, content, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        read_table(write("t.csv", content), "test", FIELDS).numbers("error_pct")


def test_a_missing_file_suggests_its_neighbour(write, tmp_path):
    write("meters.csv", CLEAN)
    with pytest.raises(InputError, match=r"no such file.*'meters\.csv'"):
        read_table(tmp_path / "metres.csv", "test")


@given(
    values=st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_numbers_survive_any_delimiter_and_encoding(write, values, delimiter, encoding):
    mark = "," if delimiter == ";" else "."
    rows = [f"nó{delimiter}{repr(value).replace('.', mark)}" for value in values]
    text = "\n".join([f"bus{delimiter}error_pct", *rows])
    table = read_table(write("t.csv", text.encode(encoding)), "test", FIELDS)
    assert table.numbers("error_pct").tolist() == values
    assert set(table.text("bus")) == {"nó"}


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%y %H:%M",
        "%d-%b-%Y %H:%M",
        "%Y%m%d:%H%M",
    ],
)
@pytest.mark.parametrize("days", [3, 20])
def test_dates_settle_their_own_order(write, layout, days):
    times = pd.date_range("2021-03-02", periods=24 * days, freq="h")
    path = write("t.csv", "time,x\n" + "".join(f"{time:{layout}},1\n" for time in times))
    assert read_table(path, "test").times("time").clock.tolist() == times.tolist()


def test_dates_that_cannot_settle_their_order_are_questioned(write):
    table = read_table(write("t.csv", "time,x\n02/03/2021 01:00,1\n02/03/2021 02:00,1\n"), "test")
    with pytest.raises(InputError, match=r"line 2.*day first or month first"):
        table.times("time")


@given(names=st.lists(st.text("'=+-@ab07e,\" ", max_size=5), min_size=1, max_size=6))
def test_written_text_reads_back_and_is_never_a_formula(tmp_path, names):
    frame = pd.DataFrame({"name": names, "value": np.linspace(-1, 1 / 3, len(names))})
    write_table(frame, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(TableFile(tmp_path / "t.csv", column_types(frame)).whole(), frame)
    raw = pd.read_csv(tmp_path / "t.csv", dtype=str, keep_default_na=False)
    assert not raw["name"].str.match("[=+@-]").any()


@given(data=st.data())
def test_a_table_is_the_same_under_any_mix_of_dressings(write, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    buses = data.draw(st.lists(st.sampled_from(["007", "1e3", "são", "1.10", "n 5"]), min_size=1))
    values = [data.draw(st.integers(-9999, 9999)) / 4 for _ in buses]
    delimiter, margin, pad = pick(",", ";", "\t"), pick([], [""], ["", ""]), pick("", " ")
    mark = "." if delimiter == "," else pick(".", ",")
    rows = [[pick(str, str.upper, str.title)(name) for name in FIELDS]]
    for bus, value in zip(buses, values, strict=True):
        rows += [[bus, f"{value:.2f}".replace(".", mark)], *pick([], [["", ""]], [["# é", ""]])]
    rows = [*pick([], [["Meters of 2024", ""]]), *rows, *pick([], [["Exported by us", ""]])]
    lines = [delimiter.join(pad + cell for cell in [*margin, *row, *margin]) for row in rows]
    content = pick("\n", "\r\n").join(lines).encode(pick("utf-8-sig", "utf-16", "cp1252"))
    table = read_table(write("t.csv", content), "test", FIELDS)
    assert (table.text("bus"), table.numbers("error_pct").tolist()) == (buses, values)


@given(
    content=st.binary(max_size=40), start=st.sampled_from([b"", b"PAR1", b"PK\x03\x04", b"a,b\n"])
)
def test_any_bytes_are_read_or_refused_by_name(write, content, start):
    with pytest.raises(InputError, match=r"t\.csv"):
        read_table(write("t.csv", start + content), "test", FIELDS)


def test_a_stray_cell_far_away_is_refused_before_it_takes_the_memory(tmp_path, write):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "x"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"t\.xlsx, with values as far as XFD1048576"):
        read_table(tmp_path / "t.xlsx", "test")
    with pytest.raises(InputError, match=r"t\.csv is beyond"):
        read_table(write("t.csv", "x," * 100_000 + "\nx" * 10_000), "test")


def test_a_percent_cell_is_not_taken_for_a_hundredth(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(FIELDS)
    book.active.append(["a", 0.01])
    book.save(tmp_path / "plain.xlsx")
    book.active["B2"].number_format = "0.0%"
    book.save(tmp_path / "percent.xlsx")
    assert read_table(tmp_path / "plain.xlsx", "test", FIELDS).numbers("error_pct") == [0.01]
    with pytest.raises(InputError, match=r"row 2.*formatted as a percentage"):
        read_table(tmp_path / "percent.xlsx", "test", FIELDS).numbers("error_pct")
