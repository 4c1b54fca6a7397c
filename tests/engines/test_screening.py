"""What a feeder's files may say, however they say it, and what they may not do."""

import unicodedata

import opendssdirect
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from conftest import SMALL_FEEDER
from cosim import limits
from cosim.engines.opendss import vocabulary
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.script import read_script
from cosim.engines.opendss.syntax import arguments
from reference import plain_engine

PLAIN = SMALL_FEEDER.format(extra="")
GENERATOR = "New Generator.g bus1=b kv=11 kw=10"


@pytest.fixture
def loss_kw(write):
    return plain_engine(write("plain.dss", PLAIN)).Circuit.Losses()[0] / 1000


@given(line=st.text("ab.1=, \t\"'()[]{}!/|", max_size=14))
def test_a_line_is_split_as_the_engine_splits_it(line):
    parser, theirs = opendssdirect.Parser, []
    parser.CmdString(line)
    while (name := parser.NextParam(), value := parser.StrValue())[1]:
        theirs.append((name, value))
    ours = [(word.name, word.value) for word in arguments(line + " ")]
    ours = ours[: [value for _, value in [*ours, ("", "")]].index("")]
    assert [(n.strip(), v.strip()) for n, v in ours if v.strip()] == [
        (n.strip(), v.strip()) for n, v in theirs if v.strip()
    ]


def test_the_properties_are_each_class_s_own():
    names = vocabulary.properties()
    assert names["gicsource"].names[0] == "volts"
    assert names["line"].names[:3] == ("bus1", "bus2", "linecode")
    assert (names["load"].full("kva"), names["load"].full("vminp")) == ("kva", "vminpu")


@given(data=st.data())
def test_a_feeder_is_the_same_however_it_is_typed_and_filed(tmp_path_factory, loss_kw, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    folder, lines = tmp_path_factory.mktemp("red é"), []
    for line in PLAIN.replace("=b ", pick("=b ", "=Sé ")).splitlines():
        line = pick(str, str.upper, str.lower)(line)
        for word in ("kvar=", "length="):
            line = line.replace(" " + word, pick(" ", ", ", "\t", "\n~ ", "\nmore ") + word)
        lines.append(line.replace("kv=", pick("kv=", "kv = ")) + pick("", " ! é", " // x=1"))
    cut = data.draw(st.integers(1, 5))
    part = folder / "Sub Folder" / "Pièces.DSS"
    part.parent.mkdir()
    written = pick("sub folder\\PIÈCES", "./Sub Folder/Pièces.DSS", "C:\\x\\Sub Folder\\pièces.dss")
    master = [*lines[:cut], f'{pick("Redirect", "redir", "COMPILE")} "{written}"', *lines[6:]]
    master += [pick("", "Show voltages", "Solve mode=daily", "Export currents", "Plot circuit")]
    for path, text in ((part, lines[cut:6]), (folder / "m.txt", master)):
        end, encoding = pick("\n", "\r\n"), pick("utf-8", "utf-8-sig", "utf-16", "cp1252")
        path.write_bytes("\n".join(text).replace("\n", end).encode(encoding))
    circuit = Circuit(read_script(folder / "m.txt"))
    assert (len(circuit.network.nodes), circuit.loss_kw) == (9, pytest.approx(loss_kw))


def test_each_repair_is_reported_once_for_all_cases(write):
    first, *rest = PLAIN.splitlines()
    write(unicodedata.normalize("NFD", "réseau.dss"), "\n".join(["! é", *rest]).encode("cp1252"))
    write("shape.csv", "1\n0.5\n".encode("utf-16"))
    lines = ["Redirect RÉSEAU", r"New LoadShape.s npts=2 mult=(file=D:\old\shape.csv)", "Show x"]
    lines += ["Show y", "Edit Load.shp kw=1", 'Edit Load.shop daily="" kw=1']
    master = write("master.dss", "\n".join([first, *lines]))
    cases = ["base", write("c.dss", "Set LoadMult=1.1")]
    notes = " ".join(cosim.assess(master, case=cases, samples=1, jobs=1).notes)
    for repair in (
        "cp1252",
        "letter case",
        ".dss added",
        "full path",
        "show",
        "load.shp",
        "line 7",
    ):
        assert notes.count(repair) == 1, repair


def test_variables_and_data_files_give_the_engine_s_own_result(write):
    write("shape.csv", "9,0.25\n9,0.5\n")
    extra = """
        var @kw=350 @bus=b @shape=shape.csv
        New Load.more bus1=@bus.1.2.3 kv=11 kw=@kw kvar=(@kw 2 /)
        New LoadShape.s 2 1 mult=(file=shape.csv, col=2) action=norm
        New LoadShape.t npts=2 csvfile=@shape
        Load.more.daily=s
        farm.kw=500
    """
    master = write("master.dss", PLAIN + extra)
    circuit = Circuit(read_script(master))
    assert circuit.loss_kw == pytest.approx(plain_engine(master).Circuit.Losses()[0] / 1000)
    assert circuit.elements[-1].shape.active.tolist() == [0.5, 1]


def test_a_read_only_folder(write, loss_kw):
    master = write("locked/master.dss", PLAIN + "Export voltages\nSave circuit")
    master.parent.chmod(0o555)
    try:
        assert cosim.inspect(master).summary["loss_kw"] == pytest.approx(loss_kw)
        assert list(master.parent.iterdir()) == [master]
    finally:
        master.parent.chmod(0o755)


def test_no_option_outlives_its_feeder(write):
    def options(text):
        engine, found = (circuit := Circuit(read_script(write("m.dss", text)))).engine, {}
        for name in set(vocabulary.options().names) - {"numanodes", "datapath"}:
            engine.Text.Command(f"get {name}")
            found[name] = engine.Text.Result()
        return id(circuit.engine), {k: v for k, v in found.items() if not k.endswith("time")}

    before = options(PLAIN)
    odd = "Set SeasonRating=yes SeasonSignal=x EventLogDefault=yes EarthModel=carson LoadMult=0.5"
    options(f"Set DefaultBaseFrequency=50\n{PLAIN}{odd} Daisysize=3 LongLineCorrection=yes")
    assert options(PLAIN) == before


@pytest.mark.parametrize(
    "lines",
    [
        "DOScmd echo x > {out}",
        "var @verb=doscmd\n@verb echo x > {out}",
        "Set editor={out}\nShow voltages\nFileEdit small.dss",
        'Export voltages "{out}"',
        '"save" circuit dir="{out}"',
        'Set DataPath="{folder}"\nSet DemandInterval=yes TraceControl=yes Recorder=yes\nSolve',
        'CD "{folder}"\nNew LoadShape.s npts=1 mult=[1] action=dblsave',
        'New "LoadShape.{up}" npts=1 mult=[1] act=s',
        'New "TShape.{up}" npts=1 temp=[1]\n~ action=dblsave',
        'New "Generator./{up}" bus1=b kv=11 kw=1 debug=yes',
        'New "EnergyMeter./{up}" Line.one 1 zonedump',
    ],
)
def test_a_feeder_starts_nothing_and_writes_nothing(small, tmp_path, monkeypatch, lines):
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    monkeypatch.chdir(tmp_path)
    out = tmp_path / "written"
    up = "../" * 12 + out.as_posix().lstrip("/")
    feeder = small(lines.format(out=out, folder=tmp_path, up=up))
    sent = " ".join(command.text for command in read_script(feeder).commands).lower()
    assert not any(word in sent for word in ("echo", "editor", "action=", "trace", "export"))
    assert any("were skipped" in note for note in cosim.inspect(feeder).notes)
    assert list(tmp_path.iterdir()) == [feeder]


@pytest.mark.parametrize(
    "lines",
    [
        GENERATOR + " UserModel=mine.dll",
        GENERATOR + ' "userm" = mine.dll',
        GENERATOR + " h=1 1 mine.dll",
        GENERATOR + "\n~ shaftm=mine.dll",
        GENERATOR + "\nGenerator.g.usermodel=mine.dll",
        GENERATOR + "\nBatchEdit Generator..* user=mine.dll",
        GENERATOR + "\nSelect Load.shop\nSet object=generator.g\nuserm=mine.dll",
        "New Storage.s bus1=b dynadll=mine.dll",
    ],
)
def test_a_feeder_loads_no_library(small, lines):
    with pytest.raises(cosim.InputError, match=r"small\.dss, line \d+: .*library mine\.dll"):
        cosim.inspect(small(lines))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        pytest.param(f"New Load.x bus1=b{'.1' * 100_000}", "OpenDSS crashed", id="overrun"),
        ("New LoadShape.s npts=2000000000", "line 7: .*limit of 40,000,000 points"),
        ("New Line.wide phases=100000", "line 7: .*limit of 100 phases"),
        ("Set MaxIter=2000000000", "line 7: .*limit of 100,000 iterations"),
    ],
)
def test_what_would_crash_or_swamp_the_engine_is_refused(small, loss_kw, lines, message):
    with pytest.raises(cosim.InputError, match=rf"small\.dss.*{message}"):
        cosim.inspect(small(lines))
    assert cosim.inspect(small()).summary["loss_kw"] == pytest.approx(loss_kw)


@pytest.mark.parametrize(("depth", "each", "limit"), [(60, 1, "50"), (30, 2, "10,000")])
def test_redirects_that_nest_or_multiply_without_end(write, small, depth, each, limit):
    for level in range(depth):
        write(f"{level}.dss", f"Redirect {level + 1}.dss\n" * each * (level < depth - 1))
    with pytest.raises(cosim.InputError, match=f"limit of {limit} Redirects"):
        cosim.inspect(small("Redirect 0.dss"))


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.dss").open("wb") as file:
        file.truncate(limits.FILE_BYTES.most + 1)
    with pytest.raises(cosim.InputError, match=r"huge\.dss is beyond"):
        cosim.inspect(tmp_path / "huge.dss")


@pytest.mark.parametrize("name", ["a b", 'x"y', "=1+1", "k=1!z", "@x", "(p]"])
def test_odd_names_stay_text_in_commands_and_cells(small, tmp_path, name):
    feeder = small(
        f"CalcVoltageBases\nNew 'Line.{name}' bus1=b bus2='{name}' linecode=wire length=1\n"
        f"New 'Load.{name}' bus1='{name}' kv=11 kw=50\nNew 'Capacitor.{name}' bus1=b kv=11 kvar=50"
    )
    cosim.assess(feeder, samples=1, jobs=1, out=tmp_path / "out", report=False)
    assert name in set(cosim.load(tmp_path / "out").buses["bus"])
    cells = [line.split(",")[1] for line in (tmp_path / "out/buses.csv").read_text().splitlines()]
    assert not any(cell.startswith(("=", "@")) for cell in cells)


@pytest.mark.parametrize(
    "lines",
    [
        "New Fault.f bus1=b.1 phases=1 r=1000",
        "? Load.shop.kw\n~ kw=3",
        "var @f=shape.csv\nNew LoadShape.s npts=1 mult=(file=@f)",
    ],
)
def test_rarer_lines_give_the_engine_s_own_losses(write, lines):
    write("shape.csv", "1\n")
    master = write("master.dss", SMALL_FEEDER.format(extra=lines))
    expected = plain_engine(master).Circuit.Losses()[0] / 1000
    assert Circuit(read_script(master)).loss_kw == pytest.approx(expected)


@pytest.mark.parametrize("line", ["BatchEdit Load..* kw=100", "Edit Load.nobody kw=3"])
def test_a_continuation_of_no_one_element_is_refused(small, line):
    with pytest.raises(cosim.InputError, match="line 8: it is not clear which element"):
        read_script(small(line + "\n~ pf=0.7"))
