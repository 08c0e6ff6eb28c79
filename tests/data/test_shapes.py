"""The shapes that real spreadsheets have. Each must read as its clean table does, or say why it cannot."""

import contextlib
import gzip
import io
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import xlsxwriter
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import omega_jax as oj
from omega_jax.data import files

FIRMS = pd.DataFrame(
    {
        "firm": np.repeat(["Acme", "Bolt", "Cove"], 3),
        "year": [2015, 2016, 2017] * 3,
        "surplus": [1.5, 0.75, 2.25, 0.5, -0.25, -1.5, 3.5, 2.75, 4.5],
        "bankrupt": [0, 0, 0, 0, 0, 1, 0, 0, 0],
    }
)
LOSSES = pd.DataFrame({"year": [2019] * 3 + [2020] * 3, "loss": [120.5, 80.25, 951.0, 40.75, 310.0, 77.5]})
RATES = pd.DataFrame({"rating": ["A", "BB"], "1": [0.05, 0.75], "2": [0.15, 2.25], "5": [0.5, 7.5]})
LONG_RATES = RATES.melt("rating", var_name="horizon", value_name="rate")


def digest(data):
    if isinstance(data, oj.Claims):
        return sorted(data.loss.tolist())
    if isinstance(data, oj.DefaultRates):
        return sorted(
            zip(np.array(data.groups)[data.group], data.horizon.round(9), data.cumulative.round(12))
        )
    firms = np.cumsum(data.is_last) - data.is_last
    return np.stack([firms, data.time - data.time.min(), data.surplus, data.bankrupt]).round(9).tolist()


PANEL = digest(oj.Panel(*(FIRMS[name] for name in FIRMS)))
CLAIMS = sorted(LOSSES["loss"])
CUMULATIVE = digest(
    oj.DefaultRates(LONG_RATES["rating"], LONG_RATES["horizon"], rate=LONG_RATES["rate"] / 100)
)


def csv(table):
    return table.to_csv(index=False, lineterminator="\n")


@pytest.fixture
def save(tmp_path):
    def write(content):
        content = csv(content) if isinstance(content, pd.DataFrame) else content
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return write


@contextlib.contextmanager
def leaving_out(*lines):
    with pytest.warns(oj.DataWarning, match=f"left out {len(lines)} row") as caught:
        yield
    (warning,) = caught
    assert sorted(line for labels in warning.message.rows.values() for line in labels) == [*lines]
    assert warning.filename == __file__


def xlsx(table, **options):
    content = io.BytesIO()
    table.to_excel(content, engine="xlsxwriter", **options)
    return content.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


# Silent misreads


@pytest.mark.parametrize("column", list(FIRMS))
def test_the_placeholders_of_formulas_are_not_numbers(save, column):
    formulas = FIRMS.assign(**{column: [f"=Z{row}" for row in FIRMS.index + 2]})
    with pytest.raises(ValueError, match=r"row 2: .*formula that was never calculated"):
        oj.read_panel(save(xlsx(formulas, index=False)))


def test_placeholders_that_another_program_saved_again(save):
    with zipfile.ZipFile(io.BytesIO(xlsx(FIRMS.assign(surplus="=1+1"), index=False))) as book:
        parts = {name: book.read(name).replace(b' fullCalcOnLoad="1"', b"") for name in book.namelist()}
    with pytest.raises(ValueError, match=r"surplus is 0 in every row, as for a formula"):
        oj.read_panel(save(zipped(parts)))


def test_a_formula_may_truly_give_zero(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, [*FIRMS, "unused"])
        for row, values in enumerate(FIRMS.to_numpy().tolist(), 1):
            sheet.write_row(row, 0, [*values[:3], None, "=1+1"])
            sheet.write_formula(row, 3, f"=1*(C{row + 1}<-1)", None, values[3])
    assert digest(oj.read_panel(tmp_path / "book.xlsx")) == PANEL


@pytest.mark.parametrize(
    ("heading", "references"),
    [
        ("Claim #", [7, 3, 9, 12, 40, 5]),
        ("Claim (no.)", [7, 3, 9, 12, 40, 5]),
        ("Loss", range(1001, 1007)),
        ("Claim", [482113, 190277, 765001, 330948, 918230, 554102]),
        ("Claim", [998, 1004, 1009, 1013, 1022, 1040]),
        ("claim", [f"C-{number}" for number in range(6)]),
    ],
)
def test_a_reference_is_not_a_loss(save, heading, references):
    table = pd.DataFrame({heading: references, "Year": LOSSES["year"], "Paid (EUR k)": LOSSES["loss"]})
    claims = oj.read_claims(save(table))
    assert (digest(claims), claims.headings, claims.unit) == (
        CLAIMS,
        {"time": "Year", "loss": "Paid (EUR k)"},
        "EUR k",
    )
    with pytest.raises(ValueError, match="loss option"):
        oj.read_claims(save(table.rename(columns={"Paid (EUR k)": "Betrag"})))


def test_a_row_number_is_not_a_firm(save):
    table = FIRMS.assign(ID=FIRMS.index + 1)
    for heading in ("Insurer", "Company"):
        panel = oj.read_panel(save(table.rename(columns={"firm": heading})))
        assert (digest(panel), panel.headings["firm"]) == (PANEL, heading)
    with pytest.raises(ValueError, match=r"the firm may be 'Versicherer'.* firm option"):
        oj.read_panel(save(table.rename(columns={"firm": "Versicherer"})))
    with pytest.raises(ValueError, match=r"numbers the rows.* firm option"):
        oj.read_panel(save(table.drop(columns="firm").assign(year=range(2001, 2010))))
    assert oj.read_panel(save(table), firm="ID").firms == 9
    assert (
        digest(oj.read_panel(FIRMS.rename(columns={"firm": "Company"}).assign(ID=np.repeat([7, 8, 9], 3))))
        == PANEL
    )


@pytest.mark.parametrize(
    ("label", "dated"),
    [
        ("Subtotal", True),
        ("", True),
        ("Total {}", True),
        ("{} total", True),
        ("Sum", True),
        ("Total", False),
        ("", False),
    ],
)
@pytest.mark.parametrize("above", [False, True])
def test_subtotals_are_not_losses(save, label, dated, above):
    lines = ["reference,year,loss"]
    for year, rows in LOSSES.groupby("year"):
        own = [f"F{i},{year},{loss}" for i, loss in rows["loss"].items()]
        total = f"{label.format(year)},{year if dated else ''},{rows['loss'].sum()}"
        lines += [total, *own] if above else [*own, total]
    path = save("\n".join([*lines, f"Grand total,,{LOSSES['loss'].sum()}"]))
    with leaving_out(*((2, 6) if above else (5, 9)), 10):
        assert digest(oj.read_claims(path)) == CLAIMS
    with pytest.raises(ValueError, match="this is a total"):
        oj.read_claims(path, strict=True)


def test_total_may_be_a_name_or_a_kind_of_loss(save):
    assert oj.read_panel(save(FIRMS.replace("Cove", "Total"))).firms == 3
    twice = pd.concat([LOSSES, LOSSES]).assign(kind=["Total", "Partial", "Partial"] * 4, cause="Total loss")
    assert len(oj.read_claims(save(twice))) == 12
    with pytest.warns(oj.DataWarning, match="on line 7 does not add up"):
        oj.read_claims(save(LOSSES.assign(reference=[*"abcde", "Total"])))


def test_totals_and_averages_of_firms(save):
    sums = FIRMS.groupby("year", as_index=False)[["surplus", "bankrupt"]].sum()
    path = save(pd.concat([FIRMS, sums.assign(firm="Total"), sums.assign(firm="Average", surplus=1)]))
    with leaving_out(*range(11, 17)):
        assert digest(oj.read_panel(path)) == PANEL


@pytest.mark.parametrize(
    "name", ["All rated", "All ratings", "Investment-grade", "Spec. grade", "HY", "Total"]
)
def test_a_summary_is_not_a_rating(save, name):
    with leaving_out(4):
        assert digest(oj.read_default_rates(save(f"{csv(RATES)}{name},1,2,3\n"))) == CUMULATIVE
    with pytest.warns(oj.DataWarning, match="columns .* are left out"):
        assert digest(oj.read_default_rates(RATES.set_index("rating").T.assign(**{name: 1}))) == CUMULATIVE


def test_grades_that_overlap_no_rating_are_groups(save):
    with leaving_out(4):
        rates = oj.read_default_rates(save("group,1\nInvestment grade,2\nSpeculative grade,5\nAll,3\n"))
    assert rates.groups == ("Investment grade", "Speculative grade")


def test_names_in_two_cases(save):
    with pytest.warns(oj.DataWarning, match="'bb' and 'BB' differ only in case"):
        assert (
            digest(oj.read_default_rates(LONG_RATES.assign(rating=["A", "bb", "A", "BB", "A", "BB"])))
            == CUMULATIVE
        )
    with pytest.raises(ValueError, match="differ only in case"):
        oj.read_default_rates(save(csv(RATES) + "bb,1,2,3\n"))
    with pytest.warns(oj.DataWarning, match="'ACME' and 'Acme' do, are one firm"):
        assert digest(oj.read_panel(FIRMS.assign(firm=["ACME", *FIRMS["firm"][1:]]))) == PANEL
    assert oj.read_panel(FIRMS.replace("Cove", "acme")).firms == 3


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("Rate (bp)", 100),
        ("Default rate in basis points", 100),
        ("rate_bps", 100),
        ("Rate (‰)", 10),
        ("Rate (per 1,000)", 10),
        ("rate_pct", 1),
        ("Rate (fraction)", 0.01),
    ],
)
def test_the_unit_of_a_rate(save, heading, factor):
    table = LONG_RATES.assign(rate=(LONG_RATES["rate"] * factor).round(6)).rename(columns={"rate": heading})
    assert digest(oj.read_default_rates(save(table))) == CUMULATIVE


def test_units_elsewhere_in_a_table_of_rates(save):
    body = "A,5,15,50\nBB,75,225,750\n"
    for header in (
        "Cumulative default rates (basis points)\nrating,1,2,5\n",
        "rating,1y (bp),2y (bp),5y (bp)\n",
        "Rating (bp),1,2,5\n",
        "Defaults in bp\n,Horizon (months),,\nrating,12,24,60\n",
    ):
        assert digest(oj.read_default_rates(save(header + body))) == CUMULATIVE
    with leaving_out(2):
        assert digest(oj.read_default_rates(save(f"rating,1,2,5\n,bp,bp,bp\n{body}"))) == CUMULATIVE
    assert oj.read_default_rates(save("horizon_months,rate\n18,7 bp\n")).rate == [0.0007]
    with pytest.raises(ValueError, match="leave out the percent option"):
        oj.read_default_rates(save("horizon,rate (bp)\n1,7\n"), percent=True)


@pytest.mark.parametrize(
    ("heading", "count"), [("Time (months)", 12), ("time_in_quarters", 4), ("Days", 365.25)]
)
def test_the_unit_of_a_time(heading, count):
    def converted(table):
        return table.assign(year=(table["year"] - 2015) * count).rename(columns={"year": heading})

    assert (
        digest(oj.read_panel(converted(FIRMS)))
        == digest(oj.read_panel(converted(FIRMS), time=heading))
        == PANEL
    )
    assert oj.read_claims(converted(LOSSES)).span == pytest.approx(2)
    # A caller who works in the unit of the column keeps it.
    assert oj.read_panel(converted(FIRMS), time=heading, period=count).time.max() == 2 * count
    assert oj.read_claims(converted(LOSSES), time=heading, span=2 * count).time.max() == 5 * count
    with pytest.raises(ValueError, match="span option is in years"):
        oj.read_claims(converted(LOSSES), span=2 * count)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("year,loss_eur_m\n2019,1\n", "eur m"),
        ("year,Loss in $'000\n2019,1\n", "$'000"),
        ("Fire losses (DKK millions)\nyear,loss\n2019,1\n", "DKK millions"),
        ("year,loss (thousands)\n2019,£1\n", "£ thousands"),
        ("year,loss (m),currency\n2019,1,NOK\n", "NOK m"),
        ("year,loss (gross)\n2019,1\n", ""),
    ],
)
def test_the_unit_of_money_is_kept(save, text, unit):
    assert oj.read_claims(save(text)).unit == unit


@pytest.mark.parametrize(
    ("frequency", "ends"),
    [("Q-MAR", [2019.5, 2019.75]), ("Q-DEC", [2020.25, 2020.5]), ("Q-JUN", [2019.75, 2020])],
)
def test_fiscal_quarters(tmp_path, frequency, ends):
    table = FIRMS[:2].assign(year=pd.PeriodIndex(["2020Q1", "2020Q2"], freq=frequency))
    table.to_parquet(tmp_path / "table")
    wide = table.pivot(index="firm", columns="year")
    for source in table, table.set_index("year"), table.astype(object), tmp_path / "table", wide:
        assert oj.read_panel(source, period=0.25).time.tolist() == ends


# Rows that are not data


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "-", "–", "#N/A", ".", "..", "#DIV/0!", "NULL"])
def test_missing_cells(save, mark):
    with leaving_out(11, 12):
        assert digest(oj.read_panel(save(f"{csv(FIRMS)}Acme,2012,{mark},0\nCove,{mark},1,0\n"))) == PANEL
    with leaving_out(8, 9):
        assert digest(oj.read_claims(save(f"{csv(LOSSES)}2019,{mark}\n2020,0.00\n"))) == CLAIMS


@pytest.mark.parametrize(
    "row",
    ["Acme,2018,NA,1", "Dart,2018,,yes", "Acme,,2,1", "All Seasons Ltd,,2,1", ",2018,2,1", "Dart,,,failed"],
)
def test_a_failure_is_never_left_out(save, row):
    with pytest.raises(ValueError, match=r"line 11: .* is missing, but the row marks a bankruptcy"):
        oj.read_panel(save(f"{csv(FIRMS)}{row}\n"))


def test_a_failure_with_no_surplus_counts_if_it_is_dated(save):
    with leaving_out(3):
        panel = oj.read_panel(save("firm,year,surplus,bankrupt,failure time\na,1,2,0,\na,2,NA,1,2.5\n"))
    assert (panel.bankruptcies, panel.failure_time.tolist()) == (1, [2.5])


def test_what_accountants_write(save):
    with leaving_out(3, 4, 5):
        assert digest(oj.read_claims(save("year,loss\n2019,$12.50*\n2019,nil\n2019,$ -\n* estimated\n"))) == [
            12.5
        ]
    with pytest.warns(oj.DataWarning, match="though the table names .'EUR', 'USD'"):
        oj.read_claims(save("year,loss,currency\n2019,1,EUR\n2019,2,USD\n"))
    with pytest.raises(ValueError, match="line 11 has 1 cells"):
        oj.read_panel(save(f"{csv(FIRMS)}Dart Mutual;2018;0.5;1\n"))


def test_a_failed_lookup_is_neither_a_firm_nor_a_silent_survivor(save):
    with leaving_out(11, 12):
        assert digest(oj.read_panel(save(f"{csv(FIRMS)}#N/A,2015,1,0\n-,2016,2,0\n"))) == PANEL
    path = save(f"{csv(FIRMS)}Dart,2015,1,#REF!\n")
    with pytest.warns(oj.DataWarning, match="on line 11, which counts as unknown"):
        assert np.isnan(oj.read_panel(path).bankrupt[-1])
    with pytest.raises(ValueError, match="line 11"):
        oj.read_panel(path, strict=True)


def test_a_loss_with_no_date_is_never_left_out(save):
    path = save(f"{csv(LOSSES)}NA,5\n")
    with pytest.raises(ValueError, match=r"line 8: time is missing.* span option"):
        oj.read_claims(path)
    assert digest(oj.read_claims(path, span=2)) == [5, *CLAIMS]


def test_a_dash_that_could_be_zero_is_refused(save):
    with pytest.raises(ValueError, match=r"line 2: bankrupt is '-', which could mean no, or unknown"):
        oj.read_panel(save(FIRMS.astype({"bankrupt": str}).replace("0", "-")))
    with pytest.raises(ValueError, match="line 2: defaults is a dash"):
        oj.read_default_rates(save("year,obligors,defaults\n2001,50,-\n2002,60,1\n"))


NOTES = [
    "Source: annual filings",
    "Sources: filings, 2020, restated, unaudited, and others",
    "* restated,,,",
    "(1) Restated in 2017, after the audit",
    "firm,year,surplus,bankrupt",
    ",,provisional,",
    "Total,14",
]


@pytest.mark.parametrize("note", NOTES)
def test_notes(save, note):
    path = save(f"{csv(FIRMS)}{note}\n")
    with leaving_out(11):
        assert digest(oj.read_panel(path)) == PANEL
    with pytest.raises(ValueError, match=r"line 11: this is a .*strict option"):
        oj.read_panel(path, strict=True)


@pytest.mark.parametrize("units", [",,(EUR m),(0/1)", "name,yyyy,EUR m,1/0", ",years,in EUR m,"])
def test_a_row_of_units(save, units):
    with leaving_out(2):
        panel = oj.read_panel(save(csv(FIRMS).replace("bankrupt\n", f"bankrupt\n{units}\n")))
    assert (digest(panel), panel.unit) == (PANEL, "EUR m")


def test_merged_cells(save):
    by_firm = xlsx(FIRMS.set_index(["firm", "year"]))
    by_year = xlsx(FIRMS.set_index(["year", "firm"]).sort_index())
    for content in by_firm, by_year, pd.read_excel(io.BytesIO(by_firm)):
        assert digest(oj.read_panel(save(content))) == PANEL
    assert digest(oj.read_panel(save(by_firm), strict=True)) == PANEL
    assert (
        digest(oj.read_default_rates(save(xlsx(LONG_RATES.set_index(["rating", "horizon"]).sort_index()))))
        == CUMULATIVE
    )


def test_a_merged_loss_counts_once(save):
    table = pd.DataFrame({"loss": [5.5, 5.5, 7.5], "part": [*"abc"], "year": 2019})
    with leaving_out(3):
        assert digest(oj.read_claims(save(xlsx(table.set_index(["loss", "part"]))))) == [5.5, 7.5]


# Other layouts

WIDE = FIRMS.pivot(index="firm", columns="year")


@pytest.mark.parametrize("form", ["{} {}", "{}_{}", "{1} {0}", "{}{}", "{} (FY{})", "{}.{}", "{} 31 Dec {}"])
def test_a_column_for_each_year(save, form):
    table = WIDE.set_axis([form.format(*label) for label in WIDE], axis=1).reset_index()
    assert digest(oj.read_panel(save(table))) == PANEL


@pytest.mark.parametrize(
    "table", [WIDE, WIDE.swaplevel(axis=1).sort_index(axis=1)], ids=["by role", "by year"]
)
def test_two_header_rows(save, table):
    assert digest(oj.read_panel(table)) == PANEL
    for content in xlsx(table), xlsx(table, startrow=2), table.to_csv():
        assert digest(oj.read_panel(save(content))) == PANEL


def test_two_header_rows_as_they_are_typed(save):
    rows = WIDE.to_csv().split("firm,,,,,,\n")[1]
    text = (
        f"Returns\nFirm,Surplus (EUR m),,,Bankrupt,,\n,2015,2016,2017,2015,2016,2017\n{rows}Source: filings\n"
    )
    with leaving_out(7):
        panel = oj.read_panel(save(text))
    assert (digest(panel), panel.unit) == (PANEL, "EUR m")


def test_bare_years_with_one_flag_for_each_firm(save):
    panel = oj.read_panel(save("firm,2015,2016,2017,bankrupt\na,1,2,3,0\nb,1,-1,,1\nc,,,4,0\n"))
    assert (panel.time.tolist(), panel.bankrupt.tolist()) == (
        [2015, 2016, 2017, 2015, 2016, 2017],
        [0, 0, 0, 0, 1, 0],
    )
    with pytest.raises(ValueError, match="line 2: surplus is missing, but the row marks a bankruptcy"):
        oj.read_panel(save("firm,surplus 2015,surplus 2016,bankrupt 2015,bankrupt 2016\na,1,,0,1\n"))
    with pytest.raises(ValueError, match="different units"):
        oj.read_panel(save("firm,surplus 2015 (EUR k),surplus 2016 (EUR m),bankrupt\na,1,1,0\n"))


@pytest.mark.parametrize("corner", ["", "horizon", "Rating", "Years"])
def test_rates_on_their_side(save, corner):
    table = RATES.set_index("rating").T
    assert digest(oj.read_default_rates(save(table.to_csv(index_label=corner)))) == CUMULATIVE
    table.index = ["12 months", "2y", "Year 5"]
    assert digest(oj.read_default_rates(save(table.to_csv(index_label=corner)))) == CUMULATIVE


def test_other_columns_are_not_taken_for_groups(save):
    assert oj.read_default_rates(save("horizon,Retail,Energy\n1,2,3\n")).groups == ("Retail", "Energy")
    with pytest.raises(ValueError, match="no column 'rate'"):
        oj.read_default_rates(save("horizon,marginal,cumulative\n1,2,2\n2,3,5\n"))


@pytest.mark.parametrize("heading", ["year", "cohort"])
def test_yearly_cohorts_are_pooled(save, heading):
    rows = "2001,A,400,0\n2001,B,100,5\n2002,A,420,1\n2002,B,90,9\n"
    table = oj.read_default_rates(save(f"{heading},rating,obligors,defaults\n{rows}"))
    assert table.groups == ("A", "B")
    assert [table.horizon.tolist(), table.at_risk.tolist(), table.failures.tolist()] == [
        [1, 1],
        [820, 190],
        [1, 14],
    ]
    alone = oj.read_default_rates(save(f"{heading},obligors,defaults\n2001,100,5\n2002,90,9\n"))
    assert (alone.at_risk.tolist(), alone.failures.tolist()) == ([190], [14])
    with pytest.raises(ValueError, match=r"line 6: group A, in cohort 2002, has two rows"):
        oj.read_default_rates(save(f"{heading},rating,obligors,defaults\n{rows}2002,A,1,0\n"))
    with pytest.raises(ValueError, match="as in one cohort"):
        oj.read_default_rates(save(f"{heading},obligors,defaults\n2001,100,5\n2002,95,9\n2003,86,1\n"))


def test_cohorts_that_are_followed_for_years(save):
    text = "rating,cohort,horizon,at risk,defaults\nB,2001,1,100,5\nB,2001,2,95,4\nB,2002,1,80,2\nB,2002,2,78,NA\n"
    with leaving_out(5):
        table = oj.read_default_rates(save(text))
    assert [table.horizon.tolist(), table.at_risk.tolist(), table.failures.tolist()] == [
        [1, 2],
        [180, 95],
        [7, 4],
    ]
    with pytest.raises(ValueError, match="cannot be pooled"):
        oj.read_default_rates(save(text.replace("B,2002,1,80,2\n", "").replace("NA", "1")))


def test_losses_with_a_span_but_no_dates(save):
    claims = oj.read_claims(save(LOSSES[["loss"]]), span=2)
    assert (digest(claims), claims.span) == (CLAIMS, 2)
    with leaving_out(8):
        assert digest(oj.read_claims(save(f"{csv(LOSSES[['loss']])}{sum(CLAIMS)}\n"), span=2)) == CLAIMS
    with pytest.raises(ValueError, match="give the span option"):
        oj.read_claims(save(LOSSES[["loss"]]))


def test_one_report_for_each_firm():
    table = FIRMS.assign(firm=range(9))
    for columns in ["firm", "year"], ["firm"], []:
        panel = oj.read_panel(table[[*columns, "surplus", "bankrupt"]])
        assert (panel.firms, panel.bankruptcies, panel.surplus.tolist()) == (9, 1, FIRMS["surplus"].tolist())
    with pytest.raises(ValueError, match="time option"):
        oj.read_panel(FIRMS.rename(columns={"year": "Jahr"}))
    with pytest.raises(ValueError, match="firm option"):
        oj.read_panel(FIRMS.rename(columns={"year": "Jahr", "firm": "Versicherer"}))


# Other formats


def test_the_names_of_compustat():
    amounts = {"gvkey": FIRMS["firm"], "conm": "X", "at": 50 * np.exp(FIRMS["surplus"]), "lt": 50}
    table = FIRMS[["bankrupt"]].assign(fyear=FIRMS["year"], datadate=FIRMS["year"] * 10_000 + 1231, **amounts)
    assert digest(oj.read_panel(table)) == PANEL
    assert digest(oj.read_panel(table.rename(columns={"fyear": "fyearq", "at": "ATQ", "lt": "LTQ"}))) == PANEL


def test_footnotes_are_not_taken_for_merged_cells(save):
    path = save("surplus,year,firm,bankrupt\n0.2,2000,a,0\n* restated\nSource: filings\n0.25,2001,a,1")
    with leaving_out(3, 4):
        assert len(oj.read_panel(path)) == 2


def test_zip_archives(save):
    beside = {"__MACOSX/._firms.csv": "", "README.txt": "About", "export/": ""}
    for content in csv(FIRMS), xlsx(FIRMS, index=False):
        assert digest(oj.read_panel(save(zipped({"./export/firms": content, **beside})))) == PANEL
    path = save(zipped({"old.csv": "", "new.csv": csv(FIRMS)}))
    assert digest(oj.read_panel(path, sheet="new.csv")) == PANEL
    with pytest.raises(ValueError, match=r"several files.* sheet option"):
        oj.read_panel(path)
    with pytest.raises(ValueError, match="not an xlsx workbook"):
        oj.read_panel(save(zipped({"inner.zip": zipped({"firms.csv": csv(FIRMS)})})))


def xls(rows, styles=(), merges=()):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data", cell_overwrite_ok=True)
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, xlwt.easyxf(num_format_str=dict(styles).get(column, "General")))
    for first, last, text in merges:
        sheet.write_merge(first, last, 0, 0, text)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def test_old_workbooks(save, monkeypatch):
    dated = FIRMS.assign(year=pd.to_datetime(FIRMS["year"].astype(str)), bankrupt=FIRMS["bankrupt"] > 0)
    path = save(xls([[*FIRMS], *dated.to_numpy().tolist()], {1: "yyyy-mm-dd"}, [(1, 3, "Acme")]))
    assert digest(oj.read_panel(path)) == PANEL
    assert oj.read_default_rates(save(xls([["rating", "1y"], ["A", 0.005]], {1: "0.0%"}))).rate == [0.005]
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.raises(ValueError, match="extra 'xls'"):
        oj.read_panel(path)


def stata(table, **options):
    content = io.BytesIO()
    table.to_stata(content, write_index=False, **options)
    return content.getvalue()


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(save, version):
    labelled = FIRMS.astype({"firm": "category"}).assign(year=pd.to_datetime(FIRMS["year"].astype(str)))
    content = stata(labelled, version=version, convert_dates={"year": "td"})
    assert digest(oj.read_panel(save(content))) == PANEL
    with pytest.raises(ValueError, match="Stata file that cannot be read"):
        oj.read_panel(save(content[:200]))


def test_arrow_and_polars(tmp_path):
    nested = FIRMS.assign(tags=[["listed", "life"]] * 9, address=[{"city": "Oslo"}] * 9)
    nested.to_parquet(tmp_path / "table")
    arrow = pyarrow.table(nested)
    for source in tmp_path / "table", nested, arrow, arrow.to_batches()[0], polars.from_arrow(arrow):
        assert digest(oj.read_panel(source)) == PANEL
    with pytest.raises(ValueError, match=r"tags is '\(nested\)', which is not a number"):
        oj.read_panel(tmp_path / "table", surplus="tags")


@pytest.mark.parametrize("kind", ["zip", "zip of gzip", "stata", "xls"])
def test_the_size_limit_holds_for_them(save, monkeypatch, kind):
    monkeypatch.setattr(files, "SIZE_LIMIT", 50_000)
    text = b"surplus\n" + b"1\n" * 30_000
    content = {
        "zip": lambda: zipped({"table.csv": text}),
        "zip of gzip": lambda: zipped({"table.csv.gz": gzip.compress(text)}),
        "stata": lambda: stata(pd.DataFrame({"surplus": np.ones(30_000, "int8")})),
        "xls": lambda: xls([["surplus"], *[[1]] * 99, [""] * 100 + [1]]),
    }[kind]()
    assert len(content) < files.SIZE_LIMIT
    with pytest.raises(ValueError, match="past the size limit"):
        oj.read_surpluses(save(content))


# Properties

reports = st.lists(
    st.tuples(
        st.sampled_from(["a", "Total", "NA", "Müller, Inc."]),
        st.integers(2000, 2010),
        st.integers(-999_999, 999_999),
    ),
    min_size=2,
    max_size=20,
    unique_by=lambda report: report[:2],
)


def as_table(rows):
    table = pd.DataFrame(rows, columns=["firm", "year", "surplus"]).sort_values(
        ["firm", "year"], ignore_index=True
    )
    # The firm called Total is far larger than the sum of the others, so it stays a firm.
    surplus = (
        table["surplus"] + 1e6 * (table["firm"] == "Total") * 1e3 + np.sqrt(table.index + 2) / 7
    ).round(2)
    return table.assign(surplus=surplus, bankrupt=(~table.duplicated("firm", keep="last")).astype(int))


@settings(max_examples=100)
@given(reports, st.permutations(list(FIRMS)), st.sampled_from([",.", ";,", "\t.", "|,"]), st.data())
def test_clutter_changes_nothing_but_the_warning(tmp_path_factory, rows, order, marks, data):
    table = as_table(rows)
    lines = table[order].to_csv(index=False, sep=marks[0], decimal=marks[1], float_format="%.2f").splitlines()
    gap = {
        "firm": "a",
        "year": "1999",
        "surplus": data.draw(st.sampled_from(["", "NA", "-"])),
        "bankrupt": "0",
    }
    clutter = [marks[0].join(gap[name] for name in order), "Source: filings", "* restated", lines[0]]
    added = data.draw(st.lists(st.sampled_from(clutter), max_size=4))
    for line in added:
        lines.insert(data.draw(st.integers(2, len(lines))), line)
    path = tmp_path_factory.mktemp("table") / "table"
    path.write_text("\n".join(lines), encoding=data.draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])))
    expected = [number for number, line in enumerate(lines, 1) if number > 1 and line in clutter]
    with leaving_out(*expected) if added else contextlib.nullcontext():
        assert digest(oj.read_panel(path)) == digest(oj.Panel(*(table[name] for name in FIRMS)))


@settings(max_examples=50)
@given(reports.filter(lambda rows: len({year for _, year, _ in rows}) > 1), st.booleans())
def test_a_wide_panel_is_its_long_one(rows, year_first):
    table = as_table(rows)
    wide = table.pivot(index="firm", columns="year")
    wide = wide.swaplevel(axis=1).sort_index(axis=1) if year_first else wide
    assert digest(oj.read_panel(wide)) == digest(oj.Panel(*(table[name] for name in FIRMS)))


@settings(max_examples=200)
@given(reports, st.data())
def test_no_damaged_cell_loses_a_failure_or_crashes(tmp_path_factory, rows, data):
    table = as_table(rows).astype(str)
    failures = (table["bankrupt"] == "1").sum()
    damage = st.sampled_from(
        ["", "NA", "-", "Source: x", "see note", "*", "=A1", "1e999", "(m)", "2020-13-01"]
    )
    for _ in range(data.draw(st.integers(1, 3))):
        table.iloc[data.draw(st.integers(0, len(table) - 1)), data.draw(st.integers(1, 2))] = data.draw(
            damage
        )
    path = tmp_path_factory.mktemp("table") / "table"
    table.replace("Total", "b").to_csv(path, index=False)
    with warnings.catch_warnings(action="ignore", category=oj.DataWarning), contextlib.suppress(ValueError):
        assert oj.read_panel(path).bankruptcies == failures
