import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcc.io import text
from torchcc.io.tables import read_table

CLEAN = "image,r,g,b\nbé.png,0.512,1.5,-0.25\n007,0.75,12,0.125\n"
VALUES = [[0.512, 1.5, -0.25], [0.75, 12, 0.125]]
COLUMNS = ["image|file", "r", "g", "b"]
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace(",png", ".png"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "title": "Lights, studio 2\nExported by,someone\n\n" + CLEAN,
    "case": CLEAN.replace("image,r,g,b", "File , R,G (linear),B"),
    "units": CLEAN.replace("b\n", "b\n,(V),(V),(V)\n"),
    "blank rows": CLEAN.replace("\n", "\n,,,\n  \n"),
    "margins": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "typography": CLEAN.replace("-", "\u2212").replace("é", "e\u0301").replace("0.75", "75 %"),
    "fence": f"```csv\n{CLEAN}```\n",
}


def save(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("name", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, name):
    table = read_table(save(tmp_path, SAVED[name]), COLUMNS)
    assert table.text("image|file") == ["bé.png", "007"]
    assert table.numbers("r", "g", "b").tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.5", "n/a"), "line 2, column 'g': 'n/a'"),
        (CLEAN.replace("1.5", "1e999"), "line 2, column 'g': '1e999'"),
        (CLEAN.replace("1.5", "1_5"), "line 2, column 'g': '1_5'"),
        (CLEAN.replace(",12,", ",1,234,"), "line 3: expected 4 values, got 5"),
        (CLEAN.replace("1.5,", ""), "line 2: expected 4 values, got 3"),
        (CLEAN.replace(",12,", ',"1,25",'), "line 3.*decimals or thousands"),
        ("image;r;g;b\na;1,234;2;3\n", "line 2.*decimals or thousands"),
        (CLEAN + "Total,1,2,3\n", "line 4.*summary row"),
        (CLEAN.replace(",g,", ",q,"), "columns image, r, g, b; the nearest is line 1"),
        ("image,r,r,g,b\na,1,2,3,4\n", "one column named r, got 2"),
        ("image,r,g,b\n", "got none"),
        ("", "empty file"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, message):
    def read():
        table = read_table(save(tmp_path, content), COLUMNS)
        return table.text("image"), table.numbers("r", "g", "b")

    with pytest.raises(ValueError, match=message):
        read()


@pytest.mark.parametrize(
    ("top", "header"),
    [
        ("", ("", "", "")),
        ("nm;2700;6500\n", ("nm", "2700", "6500")),
        ("Lamps\nVersion;2\n;warm;cool\nnm;a;b\n(nm);(W);(W)\n", ("nm", "a", "b")),
    ],
)
def test_a_grid_starts_where_its_numbers_do(tmp_path, top, header):
    table = read_table(save(tmp_path, top + "380;0,5;1\n385;0,25;2\n"))
    assert table.header == header
    assert table.numbers().tolist() == [[380, 0.5, 1], [385, 0.25, 2]]


@pytest.mark.parametrize("top", ["", "nm,a\n"])
def test_a_damaged_first_row_is_not_taken_for_the_header(tmp_path, top):
    with pytest.raises(ValueError, match="about 380"):
        read_table(save(tmp_path, top + "about 380,0.5\n385,0.6\n390,0.7\n")).numbers()


def test_a_code_page_does_not_stop_the_numbers(tmp_path):
    table = read_table(save(tmp_path, "Länge,a,note\n380,0.5,grün\n".encode("cp1252")))
    assert table.numbers().tolist() == [[380, 0.5]]


def test_an_oversized_table_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        read_table(save(tmp_path, CLEAN))


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_grid_round_trips(tmp_path_factory, rows, marks, encoding):
    rows = [(0.5, *row) for row in rows]
    lines = [marks[0].join(repr(value).replace(".", marks[1]) for value in row) for row in rows]
    path = save(tmp_path_factory.mktemp("grid"), "\n".join(lines).encode(encoding))
    np.testing.assert_array_equal(read_table(path).numbers(), rows)
