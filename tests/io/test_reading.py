import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmbook as ipm
from ipmbook.errors import DataError, ReadWarning, TooLargeError
from ipmbook.io import contents as limits

FILES = Path(__file__).with_name("files")
TEXT = ipm.census.template().read_text(encoding="utf-8")
CLEAN = pd.read_csv(ipm.census.template(), dtype={"id": str})
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("census") / "census.csv"

    def read(contents, **options):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return ipm.read_census(path, **options)

    return read


def zipped(contents, *others):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name in ["data/census.csv", "__MACOSX/data/._census.csv", *others]:
            archive.writestr(name, contents)
    return packed.getvalue()


@given(
    text=st.sampled_from(
        [TEXT, EUROPEAN, TEXT.replace(",", "\t"), TEXT.replace(",", " , "), "sep=;\n" + EUROPEAN]
    ),
    title=st.sampled_from(
        ["", "Plants of 2021\n\n", "Plants, all sites\n", "Plants,,,,,,\n,,,,,,\n"]
    ),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    pack=st.sampled_from(
        [bytes, gzip.compress, lzma.compress, zipped, lambda x: bz2.compress(x, 1)]
    ),
)
def test_any_way_of_saving_gives_the_clean_table(read, text, title, ending, encoding, pack):
    pd.testing.assert_frame_equal(
        read(pack((title + text).replace("\n", ending).encode(encoding))), CLEAN
    )


@pytest.mark.parametrize("gap", ["NA", "n/a", ".", "-", "#N/A", "NULL"])
@pytest.mark.parametrize("truth", [("no", "yes"), ("FALSE", "TRUE"), ("N", "Y")])
def test_spellings_of_missing_and_of_truth(read, gap, truth):
    table = CLEAN.assign(alive=np.take(truth, CLEAN.alive))
    pd.testing.assert_frame_equal(read(table.to_csv(index=False, na_rep=gap)), CLEAN)


@pytest.mark.parametrize("name", ["census.rda", "census.rds", "census_table.txt"])
def test_files_from_r(name):
    pd.testing.assert_frame_equal(
        ipm.read_census(FILES / name).drop(columns="row", errors="ignore"), CLEAN
    )


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "census.xlsx"
    for row in [
        ["Plants"],
        [],
        list(CLEAN),
        *CLEAN.astype(object).where(CLEAN.notna(), None).to_numpy().tolist(),
    ]:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path)
    pd.testing.assert_frame_equal(ipm.read_census(path), CLEAN)
    book.create_sheet("notes").append(["x", "=1+1"])
    book.save(path)
    pd.testing.assert_frame_equal(ipm.read_census(path, table="Sheet"), CLEAN)
    with pytest.raises(DataError, match="'Sheet', 'notes'"):
        ipm.read_census(path)
    with pytest.raises(DataError, match="B1.*no saved result"):
        ipm.read_census(path, table="notes")


def test_labels_that_look_like_other_things_stay_text(read):
    table = read(
        "tag,sex,treatment,long,note\n12E3,F,none,12345678901234567,=1+1\n15,F,burn,2,<b>\n"
    )
    assert table.iloc[0].tolist() == ["12E3", "F", "none", "12345678901234567", "=1+1"]


def test_units_and_totals_are_left_out_with_a_warning(read):
    head, _, body = TEXT.partition("\n")
    with (
        pytest.warns(ReadWarning, match="Line 2 .* a row of units"),
        pytest.warns(ReadWarning, match="Line 13 .* a row of totals"),
    ):
        table = read(f"{head}\n,,,cm2,,,-\n{body}Total,,,78.70,8,3,3600\n")
    pd.testing.assert_frame_equal(table, CLEAN)


def test_doubtful_readings_warn_and_options_settle_them(read):
    with pytest.warns(ReadWarning, match="'size' has numbers.*'lost' in line 3"):
        assert read(TEXT.replace("18.25", "lost"))["size"][0] == "12.5"
    assert read(TEXT.replace("18.25", "lost"), missing=["lost", 1240]).loc[1].isna().sum() == 2
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250", text="b").iloc[0].tolist() == [
        "Łódź",
        "1",
    ]
    assert [read("a\tb\nx\t1,234\n", decimal=mark).b[0] for mark in ".,"] == [1234, 1.234]
    assert read('a,b\n"1,234",2.5\n').a[0] == 1234
    assert read("a;b\n1.240,5;2\n").a[0] == 1240.5
    assert read("a;b\n-99,0;2\n1,5;-99\n", missing=-99).isna().sum().tolist() == [1, 1]
    assert read("a,b\n" + "1,TRUE\n" * 50, text="b").b[0] == "TRUE"
    assert read("a,b,,\n1,2,,\n3,4\n").b.tolist() == [2, 4]
    assert read("z\n1.5\n\n2\n", header=1).z.tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("a\tb\nx\t1,234\n", "'1,234' in line 2 may be a decimal or thousands"),
        ("a;b\n1,5;1.234\n", "may be a decimal or thousands"),
        ("a;b\n1,5;2.5\n", "both decimal points"),
        (TEXT.replace("18.25", "18,25"), "Line 3.*8 cells under 7 names"),
        (TEXT + "Counted in May\n", "Line 12"),
        (TEXT.replace("012,Côte,2022", '012,"Côte,2022'), "Line 6.*quote"),
        (TEXT.partition("\n")[2], "Line 1.*has numbers"),
        (TEXT.replace("seeds", "size"), "more than one column named 'size'"),
        (TEXT.replace("year", ""), "Column 3.*no name"),
        ("", "no records"),
        pytest.param(gzip.compress(TEXT.encode(), mtime=0)[:60], "cut short", id="half a gzip"),
        (b"PK\x03\x04 and no more", "damaged workbook"),
        (b"\xd0\xcf\x11\xe0", "damaged or locked"),
        pytest.param(f"a,b\n1,{'x' * 200_000}\n", "Line 2.*over 131,072 characters", id="long"),
        pytest.param(zipped(TEXT, "notes.txt"), "'notes.txt'.*table=", id="two in a zip"),
        ("0110 3;\n1100 4 2;\n", "Line 2.*capture history"),
    ],
)
def test_what_cannot_be_read_names_the_cause(read, contents, message):
    with pytest.raises(DataError, match=re.compile(message, re.DOTALL)):
        read(contents)


def test_the_size_limit_holds_after_decompression(read, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    for contents in [TEXT * 5, gzip.compress(TEXT.encode() * 50)]:
        with pytest.raises(DataError, match="the most that is read"):
            read(contents)


@pytest.mark.parametrize(
    ("name", "separator"),
    [("SHEEP.csv", ","), ("iceplant_ex.csv", ","), ("dataIPMpackCryptantha.csv.gz", ";")],
)
def test_real_files_need_no_options(real, name, separator):
    if not (path := Path(os.environ["IPMBOOK_DATA"], name)).is_file():
        pytest.skip(f"needs {name}")
    expected = pd.read_csv(path, sep=separator).select_dtypes("number").filter(regex="^(?!Unnamed)")
    np.testing.assert_allclose(ipm.read_census(path)[expected.columns].astype(float), expected)


def test_an_r_factor_of_numbers_is_a_category():
    table = ipm.read_census(Path(__file__).with_name("files") / "factors.rds")
    fit = ipm.fit_rate("survived ~ plot", table, "bernoulli")
    assert fit.predict({"plot": [1, 2, 10]}) == pytest.approx([0.8, 0.2, 0.8])


def test_the_types_of_r_keep_their_meaning():
    with pytest.warns(ReadWarning, match="'visits' holds lists"):
        table = ipm.read_census(FILES / "types.rds")
    assert table.iloc[0].to_dict() == {
        "tag": "985119468815337",
        "count": 3,
        "day": "2020-01-01",
        "instant": "2020-01-01 00:30:00",  # It was still 2019 in Greenwich.
        "size": 2,
        "parts": "2020-01-01 00:30:00",
        "z": -1,
        "place.x": 1,
        "place.y": 4,
    }
    assert table.isna().sum().sum() == 4
    assert ipm.read_census(FILES / "ascii.rds")["size"].tolist() == [2, 4, 6]


def test_a_workspace_with_a_fit_is_not_called_damaged():
    with pytest.raises(DataError, match="fitted model.*saveRDS"):
        ipm.read_census(FILES / "workspace.RData", table="d")


def test_merged_cells_fill_their_rows_and_a_far_format_costs_nothing(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "census.xlsx"
    for row in [["Plants"], ["plot", "size"], ["north", 1], [None, 2], ["south", 3], [None, 4]]:
        book.active.append(row)
    for cells in ["A1:B1", "A3:A4", "A5:A6"]:
        book.active.merge_cells(cells)
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(path)
    assert ipm.read_census(path).groupby("plot")["size"].sum().tolist() == [3, 7]
    book.active["XFD1048576"] = "stray"
    book.save(path)
    with pytest.raises(DataError, match="stray value far from its table"):
        ipm.read_census(path)


LONG = "id,z,note\n" + "".join(f"{i},{i}.5,\n" for i in range(1, 3001))


@pytest.mark.parametrize(
    ("row", "last"),
    [
        ("007,1,x", ["007", 1, "x"]),
        ("12345678901234567,1,x", ["12345678901234567", 1, "x"]),
        ('9,"1,234.5","a, b"', [9, 1234.5, "a, b"]),
        ('id,z,note\n# checked\n,,\n9,\u22122,"a\nb"', [9, -2, "a\nb"]),
        ("9,n.a.,x\n9,2,e\u0301", [9, 2, "\u00e9"]),
    ],
)
def test_the_last_row_of_a_long_file_is_read_as_the_first_would_be(read, row, last):
    table = read(LONG + row)
    assert table.iloc[-1].tolist() == last and table.z[2999] == 3000.5


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("9,1", "Line 3002.*2 cells"),
        ("9,1\n9,1,x,y", "Line 3002.*2 cells"),
        ('9,1,"big\n9,2,x\n9,3,"small', "Line 3002.*quote"),
        ('9,"1,5",x', "'1,5' in line 3002"),
    ],
)
def test_a_fault_at_the_end_of_a_long_file_is_found(read, rows, message):
    with pytest.raises(DataError, match=message):
        read(LONG + rows)


def test_a_table_too_large_for_memory_is_refused_before_it_is_split(read, monkeypatch):
    monkeypatch.setattr("ipmbook._memory.free_memory", lambda: (10**8, ""))
    with pytest.raises(TooLargeError, match="Split it"):
        read(gzip.compress(b"id,year,size\n" + b"1,2,3\n" * 2_000_000, 1))


def test_a_file_from_mark(read):
    table = read("/* two\ngroups */\n/* a */ 0110 3 0 21.5;\n\n1100\t-1 4 19 ; /* b */\n")
    assert table.to_dict("list") == {
        "ch": ["0110", "1100"],
        "freq_1": [3, -1],
        "freq_2": [0, 4],
        "covariate_1": [21.5, 19],
    }
    assert list(read("0110 3;\n")) == ["ch", "freq"]
