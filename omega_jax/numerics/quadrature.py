"""Quadrature rules, and adaptive integration that can be differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from . import resolution


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Lobatto nodes and weights on [0, 1]. The ends are nodes, so no jump can hide beside one."""
    polynomial = legendre.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1.0], np.sort(polynomial.deriv().roots().real), [1.0]])
    return (nodes + 1) / 2, 1 / (count * (count - 1) * polynomial(nodes) ** 2)


# A kink on the end of a panel leaves no error in the value, and a node there would spoil its derivative.
_SEARCH_RULE = lobatto(9)
_FINAL_RULE = gauss(9)
_FIRST_PANELS = 16
_MOST_PANELS = 256


def _panels(
    integrand: Callable[[Array], Array],
    lower: Array,
    upper: Array,
    rule: tuple[np.ndarray, np.ndarray] = _SEARCH_RULE,
) -> Array:
    nodes, weights = rule
    width = (upper - lower)[:, None]
    return (width * integrand(lower[:, None] + width * nodes[None]) * weights[None]).sum(axis=1)


def integrate(
    integrand: Callable[[Array], Array], tolerance: float, ends: Array | None = None
) -> tuple[Array, Array]:
    """The integral over [0, 1], and whether it met `tolerance` relative to the integral of its size.

    `ends` gives another interval, and its first panels.
    """

    def assess(lower: Array, upper: Array) -> tuple[Array, Array]:
        middle = (lower + upper) / 2
        ends = jnp.concatenate([lower, lower, middle]), jnp.concatenate([upper, middle, upper])
        whole, first, second = jax.lax.stop_gradient(_panels(integrand, *ends)).reshape(3, -1)
        return jnp.abs(first + second - whole), jnp.abs(first) + jnp.abs(second)

    def unmet(panels: Array) -> Array:
        return ~(panels[2].sum() <= tolerance * panels[3].sum())

    def split_worst(state: tuple[Array, Array]) -> tuple[Array, Array]:
        panels, count = state
        worst = jnp.argmax(panels[2])
        ends = jnp.linspace(panels[0, worst], panels[1, worst], 3)
        halves = jnp.stack([ends[:2], ends[1:], *assess(ends[:2], ends[1:])])
        return panels.at[:, jnp.stack([worst, count])].set(halves), count + 1

    ends = jnp.linspace(0.0, 1.0, _FIRST_PANELS + 1) if ends is None else jax.lax.stop_gradient(ends)
    panels = jnp.stack([ends[:-1], ends[1:], *assess(ends[:-1], ends[1:])])
    state = jnp.pad(panels, ((0, 0), (0, _MOST_PANELS - len(ends) + 1))), jnp.asarray(len(ends) - 1)
    panels, _ = jax.lax.while_loop(lambda s: unmet(s[0]) & (s[1] < _MOST_PANELS), split_worst, state)
    lower, upper = panels[:2]
    if (wanted := resolution.current()).order:
        # The panels suit the integrand, and its derivatives are rougher.
        pieces = 2 + wanted.order // 4 + wanted.is_check
        cuts = lower[:, None] + (upper - lower)[:, None] * np.linspace(0, 1, pieces + 1)[None]
        lower = cuts[:, :-1].ravel()
        upper = cuts[:, 1:].ravel()
    return _panels(integrand, lower, upper, _FINAL_RULE).sum(), ~unmet(panels)
