"""The Airy function Ai, relative to its leading asymptotic term.

With ζ = (2/3) x^(3/2), write Ai(x) = exp(-ζ) / (2 √π x^(1/4)) · amplitude and
-Ai'(x) = √x Ai(x) · (1 + excess). Both are functions of t = x^(-3/2) that are smooth at t = 0, which is
where moments are taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_SERIES_TERMS = 24
_SERIES_BELOW = 1 / 30


def _series() -> tuple[np.ndarray, np.ndarray]:
    """Coefficients of excess / t and log(amplitude) / t, from the Riccati equation of -Ai' / Ai."""
    ratio = [1.0]
    for k in range(1, _SERIES_TERMS + 2):
        products = sum(ratio[j] * ratio[k - j] for j in range(1, k))
        ratio.append(((0.5 - 1.5 * (k - 1)) * ratio[k - 1] - products) / 2)
    logarithm = [2 * ratio[k + 1] / (3 * k) for k in range(1, _SERIES_TERMS + 1)]
    return np.array(ratio[1:-1]), np.array(logarithm)


_EXCESS, _LOG_AMPLITUDE = _series()

# Ai(x) = ∫ exp(w³/3 - x w) dw / 2πi along a hyperbola through the saddle √x, by the trapezoidal rule.
_STEP = 0.045
_NODES = _STEP * np.arange(-64, 65)
_PATH = 0.4 * (np.cosh(_NODES) - 1) + 0.9j * np.sinh(_NODES)
_WEIGHTS = _STEP * (0.4 * np.sinh(_NODES) + 0.9j * np.cosh(_NODES)) / (2j * np.pi)


class ScaledAiry(NamedTuple):
    log_amplitude: Array
    excess: Array


def scaled_airy(t: Array) -> ScaledAiry:
    """Both corrections at t = x^(-3/2), real and at least 0, or complex with |arg x| ≤ π/2."""
    small = jnp.abs(t) < _SERIES_BELOW
    near = jnp.where(small, t, 0.0)
    root = jnp.exp(-jnp.log(jnp.where(small, 1.0, t)) / 3)

    kind = jnp.result_type(t, 1j)
    path, weights = (x.astype(kind).reshape((1,) * t.ndim + (-1,)) for x in (_PATH, _WEIGHTS))
    terms = weights * jnp.exp(root[..., None] * path**2 + path**3 / 3)
    integral = terms.sum(axis=-1)
    moment = (terms * path).sum(axis=-1)
    if not jnp.iscomplexobj(t):
        integral = integral.real
        moment = moment.real

    return ScaledAiry(
        jnp.where(small, _polynomial(_LOG_AMPLITUDE, near), jnp.log(2 * jnp.sqrt(np.pi * root) * integral)),
        jnp.where(small, _polynomial(_EXCESS, near), moment / (integral * root)),
    )


def _polynomial(coefficients: np.ndarray, t: Array) -> Array:
    # Scaled so that the coefficients, which grow factorially, fit in float32.
    scaled = coefficients * _SERIES_BELOW ** np.arange(len(coefficients))
    return t * jnp.polyval(jnp.asarray(scaled[::-1], t.dtype), t / _SERIES_BELOW, unroll=1)
