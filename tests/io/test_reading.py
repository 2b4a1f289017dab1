import gzip
import os
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmbook as ipm
from ipmbook.errors import DataError, ReadWarning
from ipmbook.io import contents as cells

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


@given(
    text=st.sampled_from(
        [TEXT, EUROPEAN, TEXT.replace(",", "\t"), TEXT.replace(",", " , "), "sep=;\n" + EUROPEAN]
    ),
    title=st.sampled_from(
        ["", "Plants of 2021\n\n", "Plants, all sites\n", "Plants,,,,,,\n,,,,,,\n"]
    ),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    pack=st.sampled_from([bytes, gzip.compress]),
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
    book.active["A4"], book.active["A4"].number_format = 7, "000"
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
    with pytest.warns(ReadWarning, match=r"line 2 \(units\), line 13 \(a total\)"):
        table = read(f"{head}\n,,,cm2,,,-\n{body}Total,,,78.70,8,3,3600\n")
    pd.testing.assert_frame_equal(table, CLEAN)


def test_doubtful_readings_warn_and_options_settle_them(read):
    with pytest.warns(ReadWarning, match="Windows-1252: line 2 has 'Côte'"):
        pd.testing.assert_frame_equal(read(TEXT.encode("cp1252")), CLEAN)
    with pytest.warns(ReadWarning, match="'lost' in line 3 of 'size'"):
        assert read(TEXT.replace("18.25", "lost"))["size"][0] == "12.5"
    assert read(TEXT.replace("18.25", "lost"), missing=["lost", 1240]).loc[1].isna().sum() == 2
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250", text="b").iloc[0].tolist() == [
        "Łódź",
        "1",
    ]
    assert [read("a\tb\nx\t1,234\n", decimal=mark).b[0] for mark in ".,"] == [1234, 1.234]
    assert read('a,b\n"1,234",2.5\n').a[0] == 1234


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("a\tb\nx\t1,234\n", "'1,234' in line 2 of 'b' may be a decimal or thousands"),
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
        (b"PK\x03\x04 and no more", "not an .xlsx"),
        (b"\xd0\xcf\x11\xe0", "old or locked"),
    ],
)
def test_what_cannot_be_read_names_the_cause(read, contents, message):
    with pytest.raises(DataError, match=re.compile(message, re.DOTALL)):
        read(contents)


def test_the_size_limit_holds_after_decompression(read, monkeypatch):
    monkeypatch.setattr(cells, "MOST_BYTES", 1000)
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
