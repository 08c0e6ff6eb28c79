"""The checks that the other tests rest on must fail where there is no result."""

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import check_gradient, close, within_errors

EMPTY_PASSES = {
    "NaN against NaN": lambda: close([1.0, np.nan], [1.0, np.nan], 1e-6),
    "no result": lambda: close([], 1.0, 1e-6),
    "a whole number against a fraction": lambda: close(1, 1.5, 1e-6),
    "an infinite tolerance": lambda: close(1.0, 2.0, 0, atol=np.inf),
    "a gradient of NaN": lambda: check_gradient(lambda x: jnp.sqrt(-x).sum(), [1.0]),
    "an estimate of NaN": lambda: within_errors((np.nan, 1.0), np.nan),
    "an infinite standard error": lambda: within_errors((1.0, np.inf), 2.0),
    "no estimate": lambda: within_errors(([], []), 1.0),
}


@pytest.mark.parametrize("case", EMPTY_PASSES)
def test_a_check_fails_without_a_result(case):
    with pytest.raises(AssertionError):
        EMPTY_PASSES[case]()
