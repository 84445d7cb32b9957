"""Workbooks, .npz files and COMSOL's exports give what a clean table does."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest

from hspinn_lightning.errors import InputError
from hspinn_lightning.files import archives
from hspinn_lightning.files.tables import read_table

CLEAN = [["x", "k"], [0, 1.5], [0.1, 1250], [0.2, 1e-20]]
EXPECTED = {"x": [0, 0.1, 0.2], "k": [1.5, 1250, 1e-20]}


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def read(path, *names):
    return {name: column.tolist() for name, column in read_table(path, names or ["x", "k"]).items()}


@pytest.mark.parametrize(
    "rows",
    [
        CLEAN,
        [["Steel, k against x"], [], [None, "x (m)", "k\n[W/m K]"], *([None, *row] for row in CLEAN[1:])],
        [["X", "K"], ["m", "W/(m K)"], CLEAN[1], [], [*CLEAN[2], None, "a note; 3"], CLEAN[3], [None, None]],
        [["x", "k"], ["0", "1,5"], ["0,1", 1250], [" 0,2 ", "1e-20"]],
        [["x, m", "k, W/mK"], *CLEAN[1:]],
    ],
    ids=["clean", "title and offset", "units, gaps and notes", "numbers as text", "units after commas"],
)
def test_a_workbook_as_people_save_it(workbook, rows):
    assert read(workbook(notes=[["Measured in May"]], data=rows)) == EXPECTED


def with_saved(path, cell):
    """The workbook with this in the place of each formula's missing value."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(rb"><f>[^<]*</f><v ?(/>|></v>)", cell, content))
    return path


@pytest.mark.parametrize("saved", [b"><f>1</f>", b"><f>1</f><v/>", b"><f>1</f><v>0</v>"])
def test_a_formula_with_no_saved_value_is_named(workbook, saved):
    for rows, cell in ([*CLEAN, [0.3, "=B2*2"]], "B5"), ([CLEAN[0], ["=1", "=2"], *CLEAN[1:]], "A2"):
        with pytest.raises(InputError, match=f"sheet 'data': cell {cell}, .* formula with no saved value"):
            read_table(with_saved(workbook(data=rows), saved), ["x"], ["k"], missing=True)
    assert read(with_saved(workbook(data=[[*row, "=A2"] for row in CLEAN]), saved)) == EXPECTED


@pytest.mark.parametrize(("saved", "value"), [(b"><f>1</f><v>3</v>", 3), (b' t="str"><f>1</f><v/>', np.nan)])
def test_a_formula_gives_its_saved_value(workbook, saved, value):
    path = with_saved(workbook(data=[*CLEAN, [0.3, "=B2*2"]]), saved)
    np.testing.assert_equal(read_table(path, ["x"], ["k"], missing=True)["k"], [*EXPECTED["k"], value])


def test_of_two_fitting_sheets_one_must_be_named(workbook):
    path = workbook(steel=CLEAN, foam=[["x", "k"], [0, 7]])
    with pytest.raises(InputError, match="'steel' and 'foam' both have the columns"):
        read(path)
    assert read(f"{path}#foam") == {"x": [0], "k": [7]}
    with pytest.raises(InputError, match="Did you mean 'steel'"):
        read(f"{path}#stel")


def test_a_bad_cell_is_named_by_sheet_and_row(workbook):
    with pytest.raises(InputError, match="sheet 'data': line 6: '#DIV/0!' in column 'k'"):
        read(workbook(data=[*CLEAN, [], [1, "#DIV/0!"]]))


def test_limits_on_workbooks(workbook, monkeypatch):
    path = workbook(data=CLEAN)
    for name, value in ("MAX_WORKBOOK_CELLS", 5), ("MAX_SHEETS", 1), ("MAX_UNPACKED_BYTES", 1000):
        monkeypatch.setattr(archives, name, value)
        with pytest.raises(InputError, match="more than the limit"):
            read(path)
        monkeypatch.undo()
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_other_archives_are_explained(tmp_path):
    with zipfile.ZipFile(tmp_path / "table.ods", "w") as archive:
        archive.writestr("content.xml", "")
    (tmp_path / "table.xls").write_bytes(b"\xd0\xcf\x11\xe0\0")
    for name in "table.ods", "table.xls":
        with pytest.raises(InputError, match="Save .* as"):
            read(tmp_path / name)


def test_npz_holds_columns_or_a_grid(tmp_path):
    x, y, path = np.arange(2), np.arange(3), tmp_path / "k.npz"
    full = dict(zip("xy", np.meshgrid(x, y, indexing="ij"), strict=True))
    k = 10 * full["x"] + full["y"]
    expected = {name: array.ravel().tolist() for name, array in (full | {"k": k}).items()}
    for arrays in expected, full | {"k": k}, {"X": x, "Y": y, "k": k, "note": np.array("text")}:
        np.savez(path, **arrays)
        assert read(path, "x", "y", "k") == expected


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"x": [0, 1], "y": [0, 1, 2], "k": np.ones((3, 2))}, "may take a transpose"),
        ({"x": [0], "y": [0], "arr_0": [1]}, "needs one array named 'k'"),
        ({"x": [0], "y": [0], "k": [1j]}, "real numbers"),
        ({"x": [0], "y": [0], "k": np.array([{}])}, "real numbers"),
        ({"x": [0, np.nan], "y": [0, 1], "k": [1, 1]}, "entry 1 of 'x' is nan"),
    ],
)
def test_npz_refusals(tmp_path, arrays, cause):
    np.savez(tmp_path / "k.npz", **arrays)
    with pytest.raises(InputError, match=re.escape(cause)):
        read(tmp_path / "k.npz", "x", "y", "k")


@pytest.mark.parametrize("gap", [",", "\t", " ", "     "])
def test_comsols_column_for_each_time(tmp_path, gap):
    header = ["% X", "u (K) @ t=0", "T (K) @ t=0", "u (K) @ t=2E-1", "T (K) @ t=2E-1"]
    rows = [["% Model:", "bar.mph"], ["% Nodes:", "2"], header, [*"01929"], ["0.5", *"3949"]]
    (tmp_path / "u.txt").write_text("\n".join(gap.join(row) for row in rows))
    found = read(tmp_path / "u.txt", "x", "t", "u")
    assert found == {"x": [0, 0.5, 0, 0.5], "t": [0, 0, 0.2, 0.2], "u": [1, 3, 2, 4]}
    (tmp_path / "u.csv").write_text("\n".join(",".join(f'"{cell}"' for cell in row) for row in rows))
    assert read(tmp_path / "u.csv", "x", "t", "u") == found
    with pytest.raises(InputError, match="could be 'u'"):
        read(tmp_path / "u.txt", "x", "u")


@pytest.mark.parametrize(
    "header",
    [
        "T (K) @ t=0,% X,T (K) @ t=0.2",
        "T (K) @ T=0,X,T (K) @ T=0.2",
        "T @ T=0,% x,T @ T=0.2",
    ],
)
def test_comsols_columns_in_another_order_or_case(tmp_path, header):
    (tmp_path / "T.csv").write_text(f"{header}\n1,0.5,2\n")
    assert read(tmp_path / "T.csv", "x", "t", "T") == {"x": [0.5, 0.5], "t": [0, 0.2], "T": [1, 2]}


def test_a_label_goes_to_its_own_spelling_first(tmp_path):
    (tmp_path / "k.csv").write_text("t;k @ T=300;k @ T=400\n0;1;2\n")
    assert read(tmp_path / "k.csv", "t", "T", "k") == {"t": [0, 0], "T": [300, 400], "k": [1, 2]}
    (tmp_path / "k.csv").write_text("x;k @ T=300;k @ T=400\n0;1;2\n")
    with pytest.raises(InputError, match="has no column 't'"):
        read(tmp_path / "k.csv", "t", "T", "k")
