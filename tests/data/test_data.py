import dataclasses
import gzip
import math
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import close

import omega_jax as oj
from omega_jax.data import Claims, DefaultRates, read_claims, read_default_rates, read_panel, read_surpluses

CLEAN = "firm,year,surplus,bankrupt\nb,2001,0.1,1\na,2002,-0.5,\na,2001,1.25,0\n"


def read(tmp_path, text, name="firms.csv", **columns):
    data = text.encode()
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    return oj.read_panel(tmp_path / name, **columns)


def is_the_clean_panel(panel):
    assert panel.firm.tolist() == ["a", "a", "b"]
    np.testing.assert_array_equal(
        [panel.time, panel.surplus, panel.bankrupt], [[2001, 2002, 2001], [1.25, -0.5, 0.1], [0, np.nan, 1]]
    )


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n\r\n"),
        "Firm , YEAR,Surplus,Bankrupt\nb,2001, 0.1 ,Yes\n,,,\n a,2002,-0.5,NA\na,2001,1.25,false\n",
    ],
    ids=["clean", "Windows", "typed"],
)
def test_reading_a_file(tmp_path, text):
    is_the_clean_panel(read(tmp_path, text))


def test_other_sources_and_column_names(tmp_path):
    is_the_clean_panel(read(tmp_path, CLEAN, "firms.csv.gz"))
    is_the_clean_panel(read(tmp_path, CLEAN.replace("surplus", "equity"), surplus="equity"))
    frame = pd.DataFrame(
        {
            "firm": list("baa"),
            "time": [2001, 2002, 2001],
            "surplus": [0.1, -0.5, 1.25],
            "bankrupt": [True, None, False],
        }
    )
    is_the_clean_panel(oj.read_panel(frame))


def test_anniversaries_are_a_whole_year_apart(tmp_path):
    panel = read(
        tmp_path, "firm,date,surplus,bankrupt\nNA,2019-02-28,1,0\nNA,2020-02-29,1,0\nNA,2020-08-31,1,0\n"
    )
    close(np.diff(panel.time), [1, 0.5], 1e-12)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("a,2001,3,0", r"line 5: firm a at time 2001 has two reports \(the other is line 4\)"),
        ("c,2001,,0", "line 5: surplus is missing"),
        (",2001,1,0", "line 5: firm is missing"),
        ("c,2001,lots,0", "line 5: surplus is 'lots', which is not a number"),
        ("c,2001,1,2", "line 5: bankrupt is '2'"),
        ("c,2001,1", "line 5 has 3 cells"),
        ("b,2002,1,0", "line 2: firm b at time 2001 is marked bankrupt, yet reports again"),
        ("b,2001.5,1,0", "marked both as surviving a period and as failing"),
        ("c,2001,1,5,0", "line 5 has 5 cells"),
    ],
)
def test_a_faulty_row_is_named(tmp_path, extra, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, CLEAN + extra + "\n", strict=True)


def test_a_faulty_file_is_named(tmp_path):
    with pytest.raises(
        ValueError, match=r"no column 'surplus'\. Its columns are firm, year, equity, bankrupt"
    ):
        read(tmp_path, CLEAN.replace("surplus", "equity"))
    with pytest.raises(ValueError, match="has no rows"):
        read(tmp_path, CLEAN.splitlines()[0])
    with pytest.raises(FileNotFoundError, match="there is no file"):
        oj.read_panel(tmp_path / "absent.csv")


def test_failure_times_must_fit_the_reports():
    with pytest.raises(ValueError, match="not after its last report"):
        oj.Panel([1, 1], [0, 1], [1, 1], [0, None], failure_time=[0.5, 0.5])
    with pytest.raises(ValueError, match="contradicts bankrupt"):
        oj.Panel([1], [0], [1], [1], failure_time=[1.5])
    with pytest.raises(ValueError, match="one entry for each of the 2 rows"):
        oj.Panel([1, 1], [0, 1], [1], [0, 0])


def written(tmp_path, text):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return tmp_path / "table.csv"


def test_a_date_is_quoted_as_it_was_written(tmp_path):
    with pytest.raises(ValueError, match="line 3: firm a at time 31/12/2001 has two reports"):
        read(tmp_path, "firm,date,surplus,bankrupt\na,31/12/2001,1,0\na,31/12/2001,2,0\n")


def test_failure_dates_need_report_dates(tmp_path):
    text = "firm,date,surplus,bankrupt,failure date\na,2001-12-31,1,1,2002-06-30\nb,2001-12-31,1,0,\n"
    np.testing.assert_array_equal(read(tmp_path, text).failure_time, [2002.5, np.nan])
    with pytest.raises(ValueError, match=r"line 2: .* both be dates or both be numbers"):
        read(tmp_path, text.replace("2001-12-31", "2001"))


def test_assets_and_liabilities(tmp_path):
    text = "firm,year,Total Assets,Total Liabilities,bankrupt,surplus\na,2001,200,100,0,7\n"
    assert read(tmp_path, text).surplus == [7]
    assert read(tmp_path, text, assets="total_assets").surplus == [math.log(2)]
    text = text.replace("surplus", "other")
    assert read(tmp_path, text).surplus == [math.log(2)]
    for old, new, message in [
        (",100,", ",0,", "line 2: Total Liabilities must be positive"),
        (",200,", ",,", "line 2: surplus is missing, because Total Assets or"),
        ("Assets,Total Liabilities", "Assets (m),Total Liabilities (k)", "different units"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(tmp_path, text.replace(old, new), strict=True)
    with pytest.raises(ValueError, match="not both"):
        read(tmp_path, text, surplus="other", assets="total_assets")


def test_a_status_is_not_the_event(tmp_path):
    text = "firm,year,surplus,status\nb,2001,1,alive\na,2001,1,failed\na,2002,1,failed\n"
    with pytest.raises(ValueError, match=r"line 3: firm a .* reports after failing.* bankrupt option"):
        read(tmp_path, text, bankrupt="status")


def test_one_long_name_does_not_pad_the_others():
    panel = oj.Panel(np.array(["b" * 10_000, "a", "a"], dtype=object), [1, 2, 1], [1, 2, 3], [0, 0, 0])
    assert panel.firm.nbytes < 100
    assert (panel.firms, panel.surplus.tolist()) == (2, [3, 2, 1])


def test_surpluses_keep_their_rows(tmp_path):
    frame, surplus = read_surpluses(
        written(tmp_path, "Book\n\nId;Surplus\n007;1.234,50\n;\n002;(0,5)\nTotal;3\n")
    )
    assert frame.to_dict("list") == {"Id": ["007", "002", "Total"], "Surplus": ["1.234,50", "(0,5)", "3"]}
    assert surplus.tolist() == [1234.5, -0.5, 3]
    assert read_surpluses(written(tmp_path, "surplus\n1,5\n2\n\n"))[1].tolist() == [1.5, 2]
    for text, message in [
        ("firm,surplus\na,1\nb,\n", "line 3: surplus is missing"),
        ("surplus\n1\n\n2\n", "line 3: surplus is missing"),
        ('surplus\n1\n""\n', "line 3: surplus is missing"),
        ("firm,surplus\na,1\nb,2\nTotal,3\n", "line 4: this is a total"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_surpluses(written(tmp_path, text), strict=True)
    with pytest.raises(ValueError, match="row 1: surplus is missing"):
        read_surpluses(pd.DataFrame({"surplus": [1.0, None]}), strict=True)


def test_claims():
    claims = Claims([2.5, 0.5, 1.0], [3, 1, 2], threshold=1, deductible=2)
    assert (claims.time.tolist(), claims.loss.tolist(), claims.span) == ([0.5, 1, 2.5], [1, 2, 3], 4)
    assert repr(claims) == "Claims(3 losses in 4 years, threshold 1, deductible 2 with 2 at or below it)"
    assert Claims([2001, 2005], [1, 1]).span == 5
    assert Claims([0.5], [1], span=3).span == 3


@pytest.mark.parametrize(
    ("time", "loss", "options", "message"),
    [
        ([1, 2], [3, 1], {"threshold": 2}, "row 1: loss is 1, below the threshold"),
        ([1, 2], [0, 1], {}, "row 0: loss is 0, but must be positive"),
        ([1, None], [1, 1], {}, "row 1: time is missing"),
        ([1, 4], [1, 1], {"span": 2}, "are 3 apart"),
        ([0.5], [1], {}, "give the span option"),
        ([1], [1], {"deductible": -1}, "deductible must be"),
        ([], [], {}, "at least one row"),
    ],
)
def test_faulty_claims(time, loss, options, message):
    with pytest.raises(ValueError, match=message):
        Claims(time, loss, **options)


def test_claims_resolve_to_the_day(tmp_path):
    path = written(tmp_path, "Date,Loss\n2020-03-01,3\n2020-02-28,1\n2020-02-29,2\n")
    close((read_claims(path).time - 2020) * 366, [58.5, 59.5, 60.5], 1e-7)
    with pytest.raises(ValueError, match="line 3: loss is 1, below the threshold"):
        read_claims(path, threshold=2)
    with pytest.raises(ValueError, match="does not give the day"):
        read_claims(written(tmp_path, "Date,Loss\n2020-03,3\n"))


@pytest.mark.parametrize("data", [Claims([1], [1]), DefaultRates(["a"], [1], rate=[0.1])], ids=type)
def test_containers_are_static(data):
    assert jax.tree.leaves(data) == []
    assert len({data, data}) == len(data) == 1
    assert not any(x.flags.writeable for x in vars(data).values() if isinstance(x, np.ndarray))
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(data, dataclasses.fields(data)[0].name, 1)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("rating,0.5,5\nB,0.07,19.25\nA,,0.5\n", {}),
        ("Default rates\n;Horizon;\n;6 months;5y\nB;0,07%;19,25 %\nA;n/a;0,5%\n", {}),
        ("Year 5,Year 0.5,sector\n0.1925,0.0007,B\n0.005,,A\n", {"percent": False, "group": "sector"}),
        ("group,horizon,rate\nB,5,19.25\nA,5,0.5\nB,0.5,0.07\n", {}),
        ("Grade\tTerm\tDefault rate (%)\nB\t5Y\t19.250\nA\t5Y\t0.5\nB\t6M\t0.07\n", {}),
        ("group,age (months),rate\nB,60,19.25\nA,60,0.5\nB,6,0.07\n", {"horizon": "age (months)"}),
    ],
)
def test_cumulative_rates(tmp_path, text, options):
    rates = read_default_rates(written(tmp_path, text), **options)
    assert (rates.groups, rates.group.tolist(), rates.horizon.tolist()) == (
        ("B", "A"),
        [0, 0, 1],
        [0.5, 5, 5],
    )
    assert (rates.rate.tolist(), rates.failures, rates.at_risk) == ([0.0007, 0.1925, 0.005], None, None)


def test_small_rates_need_a_unit(tmp_path):
    path = written(tmp_path, "rating,1\nA,0.5\n")
    with pytest.raises(ValueError, match=r"line 2: the rate '0.5' .* percent option"):
        read_default_rates(path)
    assert [read_default_rates(path, percent=x).rate[0] for x in (True, False)] == [0.005, 0.5]
    assert read_default_rates(written(tmp_path, "horizon,rate (%)\n1,0.5\n")).rate == [0.005]


def test_a_life_table(tmp_path):
    table = read_default_rates(written(tmp_path, "Horizon;At risk;Defaults\n2;1.195;7\n1;1.200;5\n"))
    assert (table.at_risk.tolist(), table.failures.tolist(), table.rate) == ([1200, 1195], [5, 7], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rating,1\nA,2\nA,3\n", r"line 3: group A has two rows for horizon 1 \(the other is line 2\)"),
        ("rating,1,2\nA,2,3\nB,,\n", "line 3: .* has no data"),
        ("rating,1,2\nA,2%,0.5\n", "percent option"),
        ("rating,1\nA,120\n", "line 2: the rate '120' is above 100%"),
        ("rating,1,10+\nA,2,3\n", r"'10\+', which is not a horizon"),
        ("rating,1,\nA,2,3\n", "no heading for column 3"),
        ("rating,2001,2002\nA,2,3\n", "'2001', which is not a horizon"),
        ("rating,year,rate\nA,2001,3\n", "line 2: year is too large"),
        ("rating,1\nA,2\nTotal,2\n", "line 3: .* would count"),
        ("A,1,2\nB,3,4\n", "group option"),
        ("sector,horizon,rate\nA,1,2\nB,2,3\n", "group option"),
        ("group,horizon,rate\nA,1,2\nA,2,\n", "line 3: rate is missing"),
        ("group,horizon,at_risk,failures\nA,1,2,3\n", "line 2: failures are more"),
    ],
)
def test_faulty_rates(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_default_rates(written(tmp_path, text), strict=True)


SHARED = Path(__file__).parents[3] / "shared" / "data"


@pytest.mark.skipif(not SHARED.is_dir(), reason="the real data is not in ../shared/data")
def test_real_files():
    claims = read_claims(SHARED / "danish_fire_losses.csv")
    assert (len(claims), claims.span) == (2167, pytest.approx(11, abs=0.01))
    rates = read_default_rates(SHARED / "default_rates_by_rating.csv")
    assert (len(rates), len(rates.groups)) == (56, 7)
    assert 0.5 < rates.rate.max() < 0.7
    with pytest.raises(ValueError, match=r"line \d+: firm .* reports after failing"):
        read_panel(SHARED / "us_firms_raw.csv.gz", bankrupt="status")
