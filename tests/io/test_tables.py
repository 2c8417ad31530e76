import numpy as np
import pytest

import mogtorch as mt
from mogtorch.io.tables import read_csv
from tests.samples import close

CLEAN = "size,café\n1.5,10\n,20\n-3e2,35\n"


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_csv(path, **options)

    return reader


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.strip(),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", "|", " , ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\n  \n")),
        *(CLEAN.replace(",20", f"{word},20") for word in ("NA", "#N/A", " n/a ", "NaN", "NULL")),
        CLEAN.replace("1.5", '"+1.5"'),
        CLEAN.replace("\n", ",\n"),
    ],
)
def test_forms_of_the_same_table(read, content):
    sheet = read(content)
    assert (list(sheet.columns), sheet.skipped) == (["size", "café"], {})
    close(sheet.columns["size"], [1.5, np.nan, -300])
    close(sheet.columns["café"], [10, 20, 35])


def test_every_skipped_column_has_its_reason(read):
    sheet = read('n,city,day,typo,money\n1,a,2020-01-01,1,"1,5"\n2,b,2020-01-02,oops,"2,5"\n')
    assert list(sheet.columns) == ["n"]
    assert sheet.skipped == {
        "city": "text",
        "day": "dates or times",
        "typo": "row 3 holds 'oops', which is not a plain number",
        "money": "row 2 holds '1,5', which is not a plain number",
    }


def test_a_first_row_of_numbers(read):
    sheet = read("1.5,a,7\n2.5,b,8\n")
    close(sheet.columns["column 1"], [1.5, 2.5])
    assert "read as data" in sheet.notes[0]
    assert list(read("1.5,7\n2.5,8\n", header=True).columns) == ["1.5", "7"]
    assert list(read("2020,2021\n2.5,8\n").columns) == ["2020", "2021"]
    assert list(read("id,10,20,50\na,1,2,3\n").columns) == ["10", "20", "50"]
    close(read("2020,2021\n2.5,8\n", header=False).columns["column 2"], [2021, 8])


def test_a_row_of_totals_is_left_out_and_reported(read):
    sheet = read("day,a,b\n" + "x,1.5,2\n" * 9 + "Total,13.5,\n")
    assert (sheet.rows, sheet.columns["a"].max()) == (9, 1.5)
    assert "last row" in sheet.notes[0]
    assert read("a\n1\n2\n3\n").rows == 3


def test_blank_and_repeated_names_lose_no_column(read):
    sheet = read("a,a,,a (2)\n1,2,3,4\n")
    assert {name: column[0] for name, column in sheet.columns.items()} == {
        "a": 1,
        "a (3)": 2,
        "column 3": 3,
        "a (2)": 4,
    }
    assert "'a (3)'" in sheet.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
        ("a,b\n1,2\n3,4,5\n", "row 3 has 3 fields but the first has 2"),
        ("a;b\n1.234;1,5\n", "column 'b' holds '1,5', with a decimal comma"),
        ("1,5;1,25\n2,5;4,25\n", "with a decimal comma"),
        ('a,b\n1,x\n2,"5 inch\n3,y\n', "a quote in row 3 swallows"),
        ("Title\na,b\n1,2\n", "row 2 has 2 fields.*title"),
    ],
)
def test_a_file_that_is_no_table(read, content, message):
    with pytest.raises(mt.InputError, match=message):
        read(content)
