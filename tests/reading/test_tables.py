from contextlib import suppress
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nroy.config.messages import Problems
from nroy.config.parameters import parameter_space
from nroy.errors import NroyError
from nroy.maths.space import Space
from nroy.reading.tables.designs import as_points, read_design, read_points, read_settings, run_key, space_for
from nroy.reading.tables.metrics import read_metric
from nroy.reading.tables.ranges import read_ranges
from nroy.storage.files import csv_bytes

SPACE = Space(("tau", "µ rate"), (1000.0, -1.0), (9000.0, 1.0), (True, False))
CLEAN = "run,tau,µ rate\n7,1800.5,0.001\n8,2500,-0.25\n"
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": "run;tau;µ rate\r\n7;1800,5;0,001\r\n8;2500;-0,25\r\n",
    "thousands": 'run;tau;µ rate\n7;1.800,5;0,001\n8;"2 500";\u22120,25\n',
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": 'run   tau  "µ rate"\n  7 1800.5\t0.001\n  8   2500 -0.25  \n',
    "title": "sep=,\nWave 1, spring\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "index": ",run,tau,µ rate\n0,7,1800.5,0.001\n1,8,2500,-0.25\n",
    "R's write.table": '"run" "tau" "µ.rate"\n"1" 7 1800.5 0.001\n"2" 8 2500 -0.25\n',
    "ids as row names": '"","tau","µ rate"\n"7",1800.5,0.001\n"8",2500,-0.25\n',
    "case and extras": "note, TAU ,Run,µ Rate,\nok,1800.5,7,0.001,\n,2500,8,-0.25,\n",
    "Dakota": "%eval_id interface tau µ_rate f_1\n7  NO_ID 1800.5 0.001 3 \n8  NO_ID 2500 -0.25 4 \n",
    "numpy.savetxt": "# Wave 1\n# run tau µ_rate\n7.00e+00 1.8005e+03 1e-03\n8.00e+00 2500 -0.25\n# end\n",
    "numpy.savetxt with commas": "# " + CLEAN,
    "a comment that names the columns": "# run tau µ_rate follow\n" + CLEAN,
    "joined files": CLEAN.replace("\n8,", "\nrun,tau,µ rate\n8,"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "totals": CLEAN + "Total,4300.5,-0.249\n",
    "Fortran": "run,tau,µ rate\n007,1.8005D+3,1.0d-3\n8.0,2.5E3,-.25\n",
}


def saved(folder, content):
    (folder / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "table.csv"


@pytest.mark.parametrize("form", FORMS)
def test_a_design_reads_the_same_however_it_was_saved(tmp_path, form):
    design = read_design(saved(tmp_path, FORMS[form]), SPACE)
    assert list(map(run_key, design.ids)) == ["7", "8"]
    assert design.values.tolist() == [[1800.5, 0.001], [2500, -0.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("\n8,", "\n007,"), "run 7 has more than one row"),
        (CLEAN.replace("2500", ""), "line 3, tau is empty"),
        (CLEAN.replace("2500", "NA"), "line 3, tau is 'NA'"),
        (CLEAN.replace("2500", '"2,500"'), "line 3, tau is '2,500'"),
        ("run;tau;µ rate\n7;1.800;0,001\n", "line 2, tau is '1.800'"),
        (CLEAN.replace("2500", "-3"), r"run 8 has tau = -3 \(range 1000 to 9000\)"),
        (CLEAN.replace("1800.5", "1800,5"), "line 2 has 4 cells"),
        (CLEAN.replace("tau", "tav"), "no column tau; the likeliest header has run, tav"),
        (CLEAN.replace("\n8,", "\n,"), "line 3 has no run id"),
        (",tau,µ rate\n0,1800,0\n1,2000,0\n", "no column 'run'"),
        ("run,tau,tau,µ rate\n1,1800,1900,0\n", "several columns are called 'tau'"),
        ("run,tau,µ rate\n", "no rows"),
        ("run,tau,µ rate\nдля,1800,0\n".encode("cp1251"), "unknown code page"),
        ("", "no column"),
        (b"PK\x03\x04", "Save the table as CSV"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, content, message):
    with pytest.raises(NroyError, match=message):
        read_design(saved(tmp_path, content), SPACE)


def test_ranges_and_points(tmp_path):
    ranges = read_ranges(saved(tmp_path, "Parameter;Min;Max;Scale\ntau;1,8D3;9000;LOG\nb;-1;0,5;\n"))
    assert ranges == {
        "tau": {"min": 1800, "max": 9000, "scale": "log"},
        "b": {"min": -1, "max": 0.5, "scale": "linear"},
    }
    points = read_points(saved(tmp_path, "µ rate,tau\n0,3000\n"), SPACE)
    np.testing.assert_allclose(SPACE.to_unit(points.values), [[0.5, 0.5]])


def test_written_text_is_no_formula_and_reads_back(tmp_path):
    space = Space(("=SUM(A1)", "-b"), (-1.0, -1.0), (1.0, 1.0), (False, False))
    content = csv_bytes([("run", *space.names), ("@x", -0.1, 1 / 3), ("'+y", 0.0, 0.0)])
    assert content.startswith(b"run,'=SUM(A1),'-b\n'@x,-0.1,")
    design = read_design(saved(tmp_path, content), space)
    assert design.ids == ["@x", "'+y"] and design.values[0].tolist() == [-0.1, 1 / 3]


MIXED = Space(
    ("n", "scheme", "ice"),
    (1, 0, 0),
    (8, 2, 1),
    (False,) * 3,
    ("n",),
    {"scheme": ("kessler", "none", 2.5), "ice": (False, True)},
    {"solar": 1361},
)
SETTINGS = "run,n,scheme,ice,solar\n1,3,kessler,TRUE,1361\n2,8.0,None,0,1361.0\n3,1,2.50,.false.,1.361e3\n"


def test_a_design_with_every_kind_of_parameter(tmp_path):
    assert read_design(saved(tmp_path, SETTINGS), MIXED).values.tolist() == [[3, 0, 1], [8, 1, 0], [1, 2, 0]]
    points = as_points({"n": 2, "scheme": ["none", 2.5], "ice": True}, MIXED)
    assert points.values.tolist() == [[2, 1, 1], [2, 2, 1]]
    assert as_points([[2, "none", True]], MIXED).values.tolist() == [[2, 1, 1]]
    with pytest.raises(NroyError, match="columns by name"):
        as_points([[2, 2, 1]], MIXED)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kessler", "kesler", "run 1 has scheme = 'kesler'.*Did you mean 'kessler'"),
        ("8.0", "2.68", r"run 2 has n = 2.68 \(a whole number from 1 to 8\)"),
        ("8.0", "9", "run 2 has n = 9"),
        ("1361.0", "1360", "run 2 has solar = '1360', but it is fixed at 1361"),
    ],
)
def test_a_setting_that_the_model_cannot_take_is_named(tmp_path, old, new, message):
    with pytest.raises(NroyError, match=message):
        read_design(saved(tmp_path, SETTINGS.replace(old, new)), MIXED)


def test_a_table_of_parameters_has_the_inline_keys_as_columns(tmp_path):
    content = (
        "parameter,min,max,type,default,values,value\ntau,1,9,real,3,,5\nn,1,8,Integer,,,\n"
        'scheme,,,,none,"kessler, none, 2.5",\nice,NA,NA,categorical,,true|false,\nsolar,,,,,,1361\n'
    )
    assert read_ranges(saved(tmp_path, content)) == {
        "tau": {"min": 1, "max": 9, "scale": "linear", "default": 3},
        "n": {"min": 1, "max": 8, "scale": "linear", "type": "integer"},
        "scheme": {"values": ["kessler", "none", 2.5], "default": "none"},
        "ice": {"values": [True, False]},
        "solar": {"value": 1361},
    }


def test_totals_are_no_parameter_but_a_parameter_may_have_such_a_name(tmp_path):
    ranges = "parameter,min,max\na,0,1\nb,2,5\n"
    assert list(read_ranges(saved(tmp_path, ranges + "Total,2,6\n"))) == ["a", "b"]
    assert list(read_ranges(saved(tmp_path, ranges + "mean,1,3\ntotal,0,9\n"))) == ["a", "b", "mean", "total"]
    with pytest.raises(NroyError, match="line 4, 'Total', looks like a row of totals"):
        read_ranges(saved(tmp_path, ranges + "Total,2,7\n"))


METRICS = [["run", "npp", "note"], [1, 61.25, "ok"], [2, None, "crashed"], [3, 1234.5, None], [4, -3, None]]


def workbook(folder, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(folder / "table.xlsx")
    return str(folder / "table.xlsx")


@pytest.mark.parametrize(
    "content",
    [
        "run,npp\n1,61.25\n2,\n3,1234.5\n4,-3\n",
        "run;NPP\n1;61,25\n2;#N/A\n3;1.234,5\n4;-3\n",
        "run npp\n1 61.25\n2\n3 1234.5\n4 -3\n",
        "# run npp\n1 61.25\n2 -nan\n3 1234.5\n4 -3\n",
        "run,npp\n1,61.25\n2,inf\n3,1234.5\n4,-3\nMean,430.9\nMax,1234.5\n",
        [[["Notes"], ["npp is in Gt"]], [["Wave 1"], [], *([None, *row] for row in METRICS)]],
    ],
)
def test_metrics_read_the_same_however_they_were_saved(tmp_path, content):
    path = workbook(tmp_path, *content) if isinstance(content, list) else str(saved(tmp_path, content))
    metric = read_metric("npp", [path], {})
    assert metric.values == {"1": 61.25, "3": 1234.5, "4": -3} and list(metric.failures) == ["2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("run,npp\n1,about 60\n2,3\n", "line 2, npp is 'about 60'"),
        ("run,npp\n-,Gt\n2,3\n", "Delete any row of units"),
        ("run,nep\n1,60\n", "no column npp; the likeliest header has run, nep"),
        ("run;npp;lai\n1;1.234;0,5\n2;980;0,25\n", "line 2, npp is '1.234'"),
        ("run,npp\n1,60\n2,-999\n3,70\n4,65\n", "line 3: npp is -999, which looks like a mark"),
        ("npp\n60\n70\n", "no column 'run'"),
        ([METRICS, METRICS], "both have these columns"),
        ([[*METRICS, [5, "=B2*2"]]], r"line 6, npp is '=B2\*2'.*compute its formulas"),
    ],
)
def test_what_is_wrong_with_metrics_is_named(tmp_path, content, message):
    path = workbook(tmp_path, *content) if isinstance(content, list) else str(saved(tmp_path, content))
    with pytest.raises(NroyError, match=message):
        read_metric("npp", [path], {})


WORDS = [
    *(
        "run",
        "tau",
        "µ rate",
        "n",
        "scheme",
        "ice",
        "solar",
        "parameter",
        "min",
        "max",
        "default",
        "values",
        "value",
    ),
    *(
        "",
        "#",
        "# run",
        "Total",
        "mean",
        "sd",
        "1",
        "2",
        "1800",
        "0,5",
        "1.234",
        "1e999",
        "-1e308",
        "9" * 5000,
    ),
    *("nan", "inf", "kessler", "a|b", '"', "'", "=1", "²", "\0", "\ufffd", "```", "7.0e+00"),
]
HEADERS = [
    "",
    "run,tau,µ rate",
    "# run,tau,µ rate",
    "run,n,scheme,ice,solar",
    "parameter,min,max,default",
    "name,values,value",
]


@st.composite
def damaged_tables(draw):
    header, mark = draw(st.sampled_from(HEADERS)).split(","), draw(st.sampled_from(",;\t| "))
    cell = st.sampled_from(WORDS) | st.sampled_from(["1", "2", "1800"]) | st.text(max_size=3)
    rows = draw(st.lists(st.lists(cell, min_size=len(header) - 1, max_size=len(header)), max_size=5))
    text = "\n".join(mark.join(row) for row in [header, *rows])
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), errors="replace")


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(
    damaged_tables()
    | st.tuples(st.sampled_from([b"", b"PK\x03\x04", b"\xff\xfe"]), st.binary()).map(b"".join)
)
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_any_file_gives_numbers_or_a_message(tmp_path_factory, content):
    path = str(saved(tmp_path_factory.getbasetemp(), content))
    for space in (SPACE, MIXED):
        for read in (read_design, read_points):
            with suppress(NroyError):
                assert not space.outside(read(path, space).values).any()
    with suppress(NroyError):
        assert np.isfinite(list(read_metric("tau", [path], {}).values.values())).all()
    parameter_space(path, Problems(), read_ranges)


def test_a_table_of_parameters_may_hold_priors_formulae_and_wording(tmp_path):
    content = (
        "name,min,max,likely_min,likely_max,formula,units,label\n"
        "tau,1,9,2,4,,s,Time scale\nb,0,1,,,,-,\nc,,,,,tau * b,s,\n"
    )
    assert read_ranges(saved(tmp_path, content)) == {
        "tau": {"min": 1, "max": 9, "scale": "linear", "likely": [2, 4], "units": "s", "label": "Time scale"},
        "b": {"min": 0, "max": 1, "scale": "linear"},
        "c": {"formula": "tau * b", "units": "s"},
    }
    parameter_space(str(saved(tmp_path, content.replace("2,4", "2,"))), problems := Problems(), read_ranges)
    assert len(problems.lines) == 1 and "tau.likely: give the ends" in next(iter(problems.lines))


def test_a_merged_cell_counts_for_each_of_its_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["name", "min", "max", "scale"],
        ["a", 1, 9, "log"],
        ["b", 2, 8],
        ["c", None, 7],
        ["d", 3, 6],
    ):
        book.active.append(row)
    book.active.merge_cells("D2:D4")
    book.active.merge_cells("B3:B4")
    book.save(tmp_path / "ranges.xlsx")
    ranges = read_ranges(tmp_path / "ranges.xlsx").values()
    assert [(each["min"], each["scale"]) for each in ranges] == [
        (1, "log"),
        (2, "log"),
        (2, "log"),
        (3, "linear"),
    ]


def test_fortran_drops_the_e_from_a_long_exponent(tmp_path):
    path = saved(tmp_path, "run y\n1 0.3100000-112\n2 -1.5+101\n3 .25-100\n")
    assert read_metric("y", [str(path)], {}).values == {"1": 0.31e-112, "2": -1.5e101, "3": 0.25e-100}
    for text in ("2001-112", "1.5-2", "0.3-0.5"):
        with pytest.raises(NroyError, match="Write a finite number"):
            read_metric("y", [str(saved(tmp_path, f"run,y\n1,{text}\n"))], {})


@pytest.mark.parametrize("digits", [3, 4, 6])
def test_values_that_are_rounded_to_the_digits_written_are_in_the_box(tmp_path, digits):
    space = Space(("a",), (1 / 3,), (2 / 3,), (False,), fixed={"c": 1 / 7})
    rows = "".join(f"{k},{a:.{digits}g},{1 / 7:.{digits}g}\n" for k, a in enumerate([1 / 3, 2 / 3]))
    assert read_design(saved(tmp_path, "run,a,c\n" + rows), space).ids == ["0", "1"]
    for row in ("0.3,0.143", "0.3332,0.143", "0.5,0.142"):
        with pytest.raises(NroyError, match="run 1 has"):
            read_design(saved(tmp_path, f"run,a,c\n1,{row}\n"), space)


def test_runs_are_read_as_they_were_made(tmp_path):
    space = replace(MIXED, default_setting={"n": 2, "ice": False}, formulae={"half": "solar / 2"})
    path = saved(tmp_path, "run,n,scheme,solar\n1,12,morrison,1365\n2,,none,\nbad,x,y,z\n")
    assert read_settings(path, space, ["bad"]) == {
        "1": {"n": 12, "scheme": "morrison", "ice": False, "solar": 1365, "half": 682.5},
        "2": {"n": 2, "scheme": "none", "ice": False, "solar": 1361, "half": 680.5},
    }
    assert space_for(space, [saved(tmp_path, "run,n,scheme\n1,3,none\n")]).default_setting == {"ice": False}
    for row, message in (("1,3,kesler", "Did you mean 'kessler'"), ("1,,", "run 1 has no value for n")):
        with pytest.raises(NroyError, match=message):
            read_settings(saved(tmp_path, f"run,n,scheme\n{row}\n"), space)


def test_a_metric_may_be_a_formula_of_columns(tmp_path):
    path = str(saved(tmp_path, "run,gpp,ra,gpp_ra,gpp-ra\n1,5,2,70,90\n2,7,,70,91\n"))
    metric = read_metric("gpp - ra", [path], {})
    assert metric.values == {"1": 3} and list(metric.failures) == ["2"]
    assert read_metric("gpp-ra", [path], {}).values == {"1": 90, "2": 91}  # a heading comes first
    with pytest.raises(NroyError, match="no column rh"):
        read_metric("gpp - rh", [path], {})
    with pytest.raises(NroyError, match="line 3: ra is -999, which looks like a mark"):
        read_metric("gpp - ra", [str(saved(tmp_path, "run,gpp,ra\n1,5,2\n2,5,-999\n3,6,3\n4,7,1\n"))], {})
