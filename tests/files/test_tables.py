import re

import numpy as np
import pytest

from hspinn_lightning.errors import InputError
from hspinn_lightning.files import delimited
from hspinn_lightning.files.tables import read_table
from hspinn_lightning.files.text import read_text

CLEAN = "x,t,T\n0.5,2,-1.25\n0.75,3,1e-3\n"
VALUES = {"x": [0.5, 0.75], "t": [2, 3], "T": [-1.25, 0.001]}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return {
            name: column.tolist() for name, column in read_table(path, ["x", "t"], ["T"], **options).items()
        }

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1251"]
)
def test_encodings_and_line_ends(read, encoding, line_end):
    assert read(CLEAN.replace("T", "T (°C)").replace("\n", line_end).encode(encoding)) == VALUES


def test_the_machines_own_code_page_comes_first(tmp_path, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp1253")
    (tmp_path / "greek").write_bytes("ν*π".encode("cp1253"))
    assert read_text(tmp_path / "greek") == "ν*π"


@pytest.mark.parametrize(
    "text",
    [
        "x;t;T\n0,5;2;-1,25\n0,75;3;1E-03\n",
        "x\tt\tT\n0,5\t2\t-1,25\n0,75\t3\t0,001",
        'x,t,T\n"0,5",2,"-1,25"\n"0,75",3,"0,001"\n',
        "  x   t    T\n 0.5  2  -1.25\n 0.75 3  1.0D-03\n",
        "| x | t | T |\n|---|---|---|\n| 0.5 | 2 | −1.25 |\n| .75 | +3 | 0.001 |\n",
        "sep=;\nx;t;T\n0.5;2;-1.25\n0.75;3;0.001\n",
        "T against x and t, run 7\n\n" + CLEAN,
        "# x t T\n0.5,2,-1.25\n# a pause\n0.75,3,0.001\n",
        "% Model: bar.mph\n% Nodes: 2\n% X      t      T (K) @ q=1\n0.5    2    -1.25\n0.75   3    0.001\n",
        "x,t,T\n,,\n0.5,2,-1.25\n\n0.75,3,0.001,\n,,\n",
        " X [m] , t (s) , T (K) \n0.5, 2, -1.25\n0.75, 3, 0.001\n",
        "x,t,T\nm,s,K\n0.5,2,-1.25\n0.75,3,0.001\n",
        ',note,"T(x,t)",t,x\n0,"warm, dry",-1.25,2,0.5\n1,,0.001,3,0.75\n',
    ],
)
def test_tables_as_people_save_them(read, text):
    assert read(text) == VALUES


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#N/A", "-"])
def test_an_empty_cell_is_a_missing_reading(read, cell):
    text = CLEAN.replace("-1.25", cell)
    np.testing.assert_equal(read(text, missing=True), VALUES | {"T": [np.nan, 0.001]})
    with pytest.raises(InputError, match="line 2: column 'T' has no value"):
        read(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("x,t,T\n", "no rows"),
        ("0.5,2,1\n", "no line names the columns"),
        ("x,time,u\n0.5,2,1\n", "line 1 has no column 't'"),
        ("x,x,t\n0.5,2,1\n", "line 1: 'x' and 'x' could be 'x'"),
        ("x,t,T\n0,5,2,1,25\n", "line 2 has 5 cells for 3"),
        ("x\tt\tT\n1\t2\t1,250\n", "line 2: the comma in '1,250' may mark decimals or thousands"),
        ("x;t;T\n0,5;2;1\n1;2;1.250\n", "line 2 has '0,5' and line 3 has '1.250'"),
        (CLEAN + "1,2,#DIV/0!\n", "line 4: '#DIV/0!' in column 'T' is not a number"),
        (CLEAN + "1,2,1e999\n", "too large"),
        (CLEAN + ",2,1\n", "line 4: column 'x' has no value"),
        (b"PK\x03\x04\x14\x00\x06\x00", "save the sheet as CSV"),
    ],
)
def test_what_is_unclear_is_refused_with_file_line_and_cause(read, text, cause):
    with pytest.raises(InputError, match=f"table.csv: .*{re.escape(cause)}"):
        read(text, missing=True)


def test_limits(read, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_TABLE_ROWS", 1)
    with pytest.raises(InputError, match="limit of 1 rows"):
        read(CLEAN)
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(tmp_path / "table.csv", limit=len(CLEAN) - 1)


def test_a_file_that_cannot_be_read(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path)


@pytest.mark.parametrize(
    "names",
    ["x_m,t_s,T_K", "x_mm,t_min,T_degC", "x m,t h,T °C", '"x, m","t, s","T, K"', "x,t,T_K", "x_µm,t,T_W_m2K"],
)
def test_units_without_brackets(read, names):
    assert read(CLEAN.replace("x,t,T", names)) == VALUES


@pytest.mark.parametrize("name", ["T_x", "T_air", "T_min", "T_std", "T_0"])
def test_a_suffix_that_is_no_unit_names_another_quantity(read, name):
    assert "T" not in read(CLEAN.replace("T", name))


def test_blanks_do_not_part_a_name_from_its_unit_between_commas(tmp_path):
    (path := tmp_path / "steel.csv").write_text("T K,k W/mK,material\n273,54,steel\n")
    assert read_table(path, ["T", "k"]) == {"T": [273], "k": [54]}


def test_a_plain_name_wins_over_one_with_a_unit(read):
    assert read("x,t,T_s,T\n0.5,2,7,-1.25\n0.75,3,7,1e-3\n") == VALUES


def test_a_header_with_other_names_is_quoted(read):
    with pytest.raises(InputError, match="line 2 has only 'depth', 'time', 'heat'"):
        read("Run 4\ndepth,time,heat\n1,2,3\n")
