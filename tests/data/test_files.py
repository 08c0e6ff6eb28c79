"""The ways in which one table may be saved."""

import datetime
import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from oracles import close

from omega_jax.data import files, read_claims, read_default_rates, read_panel, read_surpluses

CLEAN = "firm,date,surplus,bankrupt\nMüller,2001-12-31,1234.5,0\nb,2002-06-30,-0.25,1\n"
ROWS = [
    ["firm", "date", "surplus", "bankrupt"],
    ["Müller", datetime.datetime(2001, 12, 31), 1234.5, False],
    ["b", datetime.datetime(2002, 6, 30), -0.25, True],
]
FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0])


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return write


def is_clean(panel):
    assert panel.firm.tolist() == ["Müller", "b"]
    np.testing.assert_array_equal(
        [panel.time, panel.surplus, panel.bankrupt], [[2002, 2002.5], [1234.5, -0.25], [0, 1]]
    )


def workbook(path, formats=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell, number_format in formats:
            sheet[cell].number_format = number_format
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def column(heading, cells, other):
    return f"{other};{heading}\n" + "".join(f"1;{cell}\n" for cell in cells)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(save, encoding):
    is_clean(read_panel(save(CLEAN.encode(encoding))))
    is_clean(read_panel(save(gzip.compress(CLEAN.replace(",", "\t").encode(encoding)))))


@pytest.mark.parametrize(
    ("name", "encoding"), [("Газпром", "cp1251"), ("Łódź", "cp1250"), ("トヨタ", "cp932")]
)
def test_other_code_pages_are_asked_for(save, name, encoding):
    path = save(CLEAN.replace("Müller", name).encode(encoding))
    with pytest.raises(ValueError, match=r"line 2: .* encoding option"):
        read_panel(path)
    assert name in read_panel(path, encoding=encoding).firm


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Surplus, by firm\nExported,2024-01-31\n,,,\n" + CLEAN,
        CLEAN.replace("\n", ",\n").replace("bankrupt,", "bankrupt"),
        CLEAN.replace("bankrupt", "bankrupt,,"),
        'FIRM, Date ,Surplus (EUR m),Bankrupt\nb,30 Jun 2002,(0.25),YES\n\nMüller,31 Dec 2001,"1,234.50",no',
    ],
)
def test_layouts(save, text):
    is_clean(read_panel(save(text)))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "0.5"], [1234, 0.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1.234,5 €", "-€ 2", "(3 €)"], [1234.5, -2, -3]),
        (["$1,234", "($5)", "$(6)", "-$7"], [1234, -5, -6, -7]),
        (["kr. 1.234,50", "kr. 5"], [1234.5, 5]),
        (["1\u202f234,5", "−2", "3-", "+4"], [1234.5, -2, -3, 4]),
        (["CHF 1’234.5", "１２"], [1234.5, 12]),
        (["12,34,567", ".5", "1E-3"], [1234567, 0.5, 0.001]),
        (["12,3 %", "(0,07%)", "0"], [0.123, -0.0007, 0]),
        (["0.30000000000000004", "1.234"], [0.1 + 0.2, 1.234]),
    ],
)
def test_numbers(save, cells, values):
    assert read_surpluses(save(column("surplus", cells, "id")))[1].tolist() == values


@pytest.mark.parametrize(
    "cell",
    ["1,23,4", "1 2", "1_000", "(-1)", "--1", "(1", "1.5m", "2²", "1-2", "1.2.3", "True"],
)
def test_what_is_not_a_number(save, cell):
    with pytest.raises(ValueError, match=r"line 3: .* not a number"):
        read_surpluses(save(column("surplus", ["1", cell], "id")))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["5", "1,234"], "decimal option"),
        (["5", "1.234"], "decimal option"),
        (["1.5", "2,5"], "decimal option"),
        (["$1", "€2"], "one currency"),
        (["5%", "6"], "other rows have a % sign"),
    ],
)
def test_doubtful_numbers(save, cells, message):
    with pytest.raises(ValueError, match=f"line 3: .*{message}"):
        read_surpluses(save(column("surplus", cells, "id")))


def test_what_settles_the_decimal_mark(save):
    path = save("id;surplus\na;1.234\n")
    assert [read_surpluses(path, decimal=mark)[1][0] for mark in ".,"] == [1.234, 1234]
    assert read_surpluses(save("id,surplus\na,1.234\n"))[1] == [1.234]
    with pytest.raises(ValueError, match="decimal option"):
        read_surpluses(save('ratio,surplus\n"0,5",1.234\n'))
    with pytest.raises(ValueError, match="does not fit the decimal mark ','"):
        read_surpluses(save("id;surplus\na;1.5\n"), decimal=",")


@pytest.mark.parametrize(
    "cells",
    [
        ["03/04/1999", "25/12/1999"],
        ["4/3/1999 1:30 PM", "12/25/1999 0:00"],
        ["3.4.99", "25.12.99"],
        ["1999/4/3", "1999-12-25T23:59:59+02:00"],
        ["03-Apr-99", "25DEC1999"],
        ["April 3rd, 1999", "Saturday, 25 December 1999"],
        ["19990403", "19991225"],
    ],
)
def test_dates(save, cells):
    time = read_claims(save(column("date", cells, "loss"))).time
    close((time - 1999) * 365, [92.5, 358.5], 1e-7)


@pytest.mark.parametrize(
    ("cells", "years"),
    [
        (["2020Q1", "Q2 2020"], [2020.25, 2020.5]),
        (["Mar 2020", "2020-06", "09/2020"], [2020.25, 2020.5, 2020.75]),
        (["202003", "202006"], [2020.25, 2020.5]),
        (["FY2020", "2020/21"], [2020, 2021]),
        (["2020", "2020,5"], [2020, 2020.5]),
        (["2019-02-14", "2020-02-14"], [2019.125, 2020.125]),
    ],
)
def test_times_of_reports(cells, years):
    panel = read_panel(pd.DataFrame({"firm": 1, "time": cells, "surplus": 1, "bankrupt": 0}))
    assert panel.time.tolist() == years


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2020", "03/04/2020"], "line 3: .*day_first option"),
        (["25/03/2020", "03/25/2020"], "line 3: .*day_first option"),
        (["20-12-31", "21-12-31"], "line 2: .*a day, a month or a year"),
        (["2020-03-04", "25/04/2020"], "line 3: .*swapped"),
        (["2020-03-04", "2021-02-29"], "line 3: .*not a date"),
        (["2020-03-04", "2021"], "line 3: .*not a date"),
        (["2020-03-04", ""], "line 3: time is missing"),
        (["43831", "43900"], "line 2: .*count of days"),
        (["03.2020", "11.2020"], "line 2: .*could be a month"),
        (["2001-02", "2002-03"], "line 2: .*a month or a fiscal year"),
    ],
)
def test_doubtful_dates(save, cells, message):
    with pytest.raises(ValueError, match=message):
        read_claims(save(column("date", cells, "loss")))


def test_day_first(save):
    path = save("date,loss\n03/04/2021,1\n")
    days = [(read_claims(path, span=1, day_first=x).time[0] - 2021) * 365 for x in (True, False)]
    close(days, [92.5, 62.5], 1e-7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("c,2001-12-31,1,0\n" + CLEAN, "line 1 looks like data"),
        (CLEAN + "c,2001-12-31,0,1,\n", "line 4 has 5 cells"),
        (CLEAN + '"c,2001-12-31,1,0\nd,2001-12-31,1,0\n', "line 4 cannot be split"),
        (CLEAN.replace("Müller", '"two\nlines"') + "c,2001-12-31,,0\n", "line 5: surplus is missing"),
        ("firm,date,surplus,Surplus,bankrupt\na,1,1,1,0\n", "several columns"),
        (CLEAN.replace(",", " "), "delimiter option"),
        ("", "is empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged gzip"),
        (b"PK\x03\x04 and no more", "not an xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", "old xls workbook"),
    ],
)
def test_faulty_files(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_panel(save(content), strict=True)


def test_titles_are_not_data(save):
    for text in ("Exported,2024-01-31\nRows:,1\nfirm,surplus\na,2\n", "2020 accounts\nsurplus\n2\n"):
        assert read_surpluses(save(text))[1].tolist() == [2]
    assert read_default_rates(save(",2016,\nrating,1,2\nA,2,3\n")).rate.tolist() == [0.02, 0.03]


def test_frames():
    is_clean(read_panel(FRAME))
    is_clean(read_panel(FRAME.set_index(["firm", "date"])))
    is_clean(read_panel(FRAME.convert_dtypes().reindex([0, 5, 1]).astype({"firm": "category"})))
    is_clean(read_panel(FRAME.assign(date=FRAME["date"].dt.tz_localize(datetime.timezone.max))))
    is_clean(read_panel(pd.DataFrame([["A title", None, None, None], [None] * 4, *ROWS])))
    assert read_default_rates(pd.DataFrame({1: [2.0], 5: [4.0]}, index=["B"])).rate.tolist() == [0.02, 0.04]


def test_workbooks(tmp_path):
    is_clean(read_panel(workbook(tmp_path, notes=[["Surplus", "in millions"]], data=[["Title"], [], *ROWS])))
    path = workbook(tmp_path, old=[*ROWS, [], ["c", ROWS[1][1], 1, "=1-1"]], new=ROWS)
    with pytest.raises(ValueError, match="sheet option"):
        read_panel(path)
    is_clean(read_panel(path, sheet="New"))
    is_clean(read_panel(path, sheet="2"))
    with pytest.raises(ValueError, match="sheet 'old', row 5: bankrupt is '=1-1'"):
        read_panel(path, sheet=1)


def test_formulas_give_their_saved_results(tmp_path):
    path = workbook(tmp_path, data=[*ROWS[:2], ["b", ROWS[2][1], "=-1/4", 1]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            new.writestr(name, content.replace(b"<v></v>", b"<v>-0.25</v>"))
    is_clean(read_panel(tmp_path / "saved.xlsx"))


@pytest.mark.parametrize(("number_format", "rate"), [("0.00%", 0.5), ('0.00"%"', 0.005), (r"0.0\%", 0.005)])
def test_percent_formats(tmp_path, number_format, rate):
    path = workbook(tmp_path, [("B2", number_format)], rates=[["rating", 1], ["A", 0.5]])
    assert read_default_rates(path).rate == read_default_rates(path, percent=True).rate == [rate]


def test_parquet(tmp_path, save):
    pytest.importorskip("pyarrow")
    FRAME.to_parquet(tmp_path / "firms.parquet")
    is_clean(read_panel(tmp_path / "firms.parquet"))
    FRAME.set_index("firm").to_parquet(tmp_path / "firms.parquet", row_group_size=1)
    is_clean(read_panel(tmp_path / "firms.parquet"))
    FRAME.to_parquet(tmp_path / "delta", use_dictionary=False, column_encoding={"firm": "DELTA_BYTE_ARRAY"})
    is_clean(read_panel(tmp_path / "delta"))
    with pytest.raises(ValueError, match="damaged Parquet"):
        read_panel(save(b"PAR1 and no more"))


def test_parquet_without_pyarrow(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        read_panel(save(b"PAR1"))


@pytest.mark.parametrize("kind", ["plain", "gzip", "gzip in parts", "xlsx", "parquet runs", "parquet text"])
def test_the_size_limit(tmp_path, save, monkeypatch, kind):
    monkeypatch.setattr(files, "SIZE_LIMIT", 50_000)
    text = b"surplus\n" + b"1\n" * 30_000
    if kind == "xlsx":
        path = workbook(tmp_path, data=[["surplus"], *[[1]] * 1500])
    elif kind.startswith("parquet"):
        pytest.importorskip("pyarrow")
        path = tmp_path / "table.parquet"
        pd.DataFrame({"surplus": [1] * 30_000 if "runs" in kind else ["1" * 1000] * 100}).to_parquet(path)
    else:
        packed = gzip.compress(text)
        path = save({"plain": text, "gzip": packed, "gzip in parts": packed + gzip.compress(b"1\n")}[kind])
    assert kind == "plain" or path.stat().st_size < files.SIZE_LIMIT
    with pytest.raises(ValueError, match="past the size limit"):
        read_surpluses(path)
