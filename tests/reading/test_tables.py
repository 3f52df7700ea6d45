import numpy as np
import pytest

from nroy.errors import NroyError
from nroy.maths.space import Space
from nroy.reading.tables.designs import read_design, read_points, read_ranges, run_key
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
