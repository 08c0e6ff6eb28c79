"""Claims with their own thresholds, deductibles and limits, an exposure and a trend."""

import numpy as np
import pandas as pd
import pytest

import omega_jax as oj
from omega_jax.data.product_limit import ProductLimit

TABLE = """Date,Loss (EUR m),Excess,Limit,Policies
2021-03-01,50,1,50,200
2020-05-01,8,5,,100
2020-06-01,0,5,20,100
2021-07-01,4,5,20,
"""


def test_the_size_is_the_loss_less_the_lowest_deductible():
    claims = oj.Claims([4, 3, 2, 1], [60, 4, 9, 3], threshold=[7, 0, 0, 0], deductible=[1, 5, 5, 1], limit=50)
    size, truncation, is_censored = claims.observations()
    assert (size.tolist(), truncation.tolist(), is_censored.tolist()) == ([2, 8, 49], [0, 4, 6], [0, 0, 1])
    assert claims.paid.tolist() == [2, 4, 49]
    assert repr(claims).endswith("limit 50 with 1 at it, sizes are losses less 1 with no limit)")


def test_a_column_of_one_value_means_what_the_number_does():
    column, number = (oj.Claims([1, 2], [3, 4], deductible=deductible) for deductible in ([2, 2], 2))
    assert (repr(column), column.deductible) == (repr(number), 2)
    np.testing.assert_array_equal(column.observations().size, number.paid)


def test_a_trend_moves_the_loss_and_where_it_was_cut_off_but_not_the_deductible():
    claims = oj.Claims([2000, 2001], [10, 30], deductible=2, limit=30, trend=0.5, as_of=2002)
    np.testing.assert_allclose(claims.observations(), [[20.5, 43], [2.5, 1], [0, 1]])
    np.testing.assert_allclose(claims.above(25).observations(), [[43], [23], [1]])


def test_exposure_counts_in_years_of_the_current_one():
    exposure = {2019: 100, 2020: 0, 2021: 300, 2022: 200}
    assert oj.Claims([2019.9, 2021], [1, 2], exposure=exposure).exposed_years == 3
    assert oj.Claims(None, [1, 2], exposure=exposure, current_exposure=50).above(1).exposed_years == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deductible": 2, "limit": 1}, "^limit is 1, but must be above the deductible, 2"),
        ({"deductible": [0, 2], "limit": 2}, "row 1: limit is 2, but must be above"),
        ({"threshold": [1, 9]}, r"row 1: loss is 8, below the threshold option \(9\)"),
        ({"threshold": 3, "limit": 2}, "below the threshold, 3"),
        ({"limit": [5, np.nan]}, "row 1: limit must be positive"),
        ({"deductible": [1, 2, 3]}, "one entry for each of the 2 rows"),
        ({"trend": 5}, "0.05 for 5%"),
        ({"trend": 0.05, "as_of": 1}, "as_of must be a time in years"),
        ({"exposure": {2001: 1}}, "row 1: the loss is in 2003, a year with no exposure"),
        ({"exposure": {2001: 1, 2003: 1}}, "no exposure for 2002"),
        ({"exposure": {2001: 1, 2002: 1, 2003: 1}, "span": 3}, "not both"),
        ({"current_exposure": 2}, "needs the exposure"),
    ],
)
def test_bad_terms_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        oj.Claims([2001, 2003], [4, 8], **options)


def test_a_tail_is_not_cut_where_its_rate_or_its_meaning_would_change():
    with pytest.raises(ValueError, match="1 loss stopped at a limit"):
        oj.Claims([1, 2], [4, 8], limit=[4, 9]).above(5)
    with pytest.raises(ValueError, match="lowest deductible"):
        oj.Claims([1, 2], [4, 8], deductible=[1, 2]).above(5)


def test_terms_are_read_from_the_rows_that_remain(tmp_path):
    path = tmp_path / "losses.csv"
    path.write_text(TABLE)
    with pytest.warns(oj.DataWarning, match="loss is 0"):
        claims = oj.read_claims(path, deductible="excess", limit="Limit", exposure="policies")
    assert (claims.deductible.tolist(), claims.limit.tolist()) == ([5, 1, 5], [np.inf, 50, 20])
    assert (claims.exposure, claims.unit) == ({2020: 100, 2021: 200}, "EUR m")
    with pytest.warns(oj.DataWarning, match="'Limit' is ignored: to use it, give it as the limit option"):
        assert oj.read_claims(path).limit == np.inf


@pytest.mark.parametrize(
    ("heading", "cells", "option", "message"),
    [
        ("d", [1, None], "deductible", "row 1: d is missing"),
        ("d", ["1%", "2%"], "deductible", "is a percentage"),
        ("d (EUR k)", [1, 2], "limit", "convert one"),
        ("d", [1, 2], "exposure", "differs within a year"),
    ],
)
def test_faulty_columns_of_terms_are_refused(heading, cells, option, message):
    table = pd.DataFrame({"year": [2020, 2020], "loss (EUR m)": [4, 8], heading: cells})
    with pytest.raises(ValueError, match=message):
        oj.read_claims(table, **{option: heading})


def test_the_product_limit_recovers_what_was_cut_off():
    random = np.random.default_rng(0)
    loss = random.exponential(2.0, 40_000)
    threshold, limit = random.choice([0, 1.5], len(loss)), random.choice([3, 6], len(loss))
    seen = loss > threshold
    claims = oj.Claims(None, loss[seen], span=1, threshold=threshold[seen], limit=limit[seen])
    estimate = ProductLimit.of(claims.observations())
    # Both are about four standard errors.
    np.testing.assert_allclose(estimate.plotting_positions(), np.exp(-estimate.sizes / 2), atol=0.015)
    np.testing.assert_allclose(estimate.mean_excess(), -2 * np.expm1((estimate.sizes - 6) / 2), atol=0.06)
