import gzip

import numpy as np
import pandas as pd
import pytest

import omega_jax as oj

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
    np.testing.assert_allclose(np.diff(panel.time), [1, 0.5], rtol=1e-12)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("a,2001,3,0", "line 5: firm a at time 2001 has two reports"),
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
        read(tmp_path, CLEAN + extra + "\n")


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
