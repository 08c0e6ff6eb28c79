"""A size drawn from one of several distributions."""

from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from ...numerics import faults
from ...numerics.arrays import Numbers, as_float
from ...numerics.faults import Faults
from ...numerics.source import Source, pick
from ..component import Component, Domain, parameter, part
from .base import AbstractSize, AbstractWideTail, Sampler, weighted
from .parts import Part, as_part, density_of, edges_of, landmarks_of, moving_knots_of


class Mixture(AbstractWideTail):
    """With probability `weights[k]`, a size from `components[k]`. The weights are scaled to sum to 1.

    >>> small, large = oj.sizes.Gamma(2.0, 0.5), oj.sizes.Pareto(3.0, 10.0)
    >>> print(f"{oj.sizes.Mixture([0.9, 0.1], [small, large]).expected():.2f}")
    2.40
    """

    weights: Array = parameter(Domain.NON_NEGATIVE, ndim=1)
    components: tuple[Part, ...] = part()

    def __init__(self, weights: Numbers, components: Sequence[AbstractSize]) -> None:
        if not isinstance(components, Sequence) or not components:
            raise TypeError(f"components of Mixture must be a list of sizes, not {components!r}")
        self.components = tuple(as_part(size, "each of the components of Mixture") for size in components)
        self.weights = jnp.atleast_1d(as_float(weights, "weights"))
        if self.weights.shape[-1] != len(components):
            raise ValueError(
                f"weights and components must be equally long, not {self.weights.shape[-1]} and {len(components)}"
            )

    @property
    def has_complex_transform(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return all(size.has_complex_transform for size in self.components)

    def parts(self) -> Iterator[tuple[str, Component]]:
        return ((f"components[{k}]", size) for k, size in enumerate(self.components))

    def joint_faults(self) -> Faults:
        return faults.bad_input(self.weights.sum(axis=-1) <= 0, "weights of Mixture must not all be 0")

    def _shares(self) -> Array:
        return self.weights / self.weights.sum()

    def _each(self, quantity: Callable[[Part], Array]) -> Array:
        return jnp.stack([quantity(size) for size in self.components])

    def _average(self, quantity: Callable[[Part], Array]) -> Array:
        terms = (weighted(share, quantity(size)) for share, size in zip(self._shares(), self.components))
        return sum(terms, jnp.zeros(()))

    def _log_average(self, logarithm: Callable[[Part], Array]) -> Array:
        return special.logsumexp(self._each(logarithm), axis=0, b=self._shares()[:, None])

    def _lowest(self, quantity: Callable[[Part], Array]) -> Array:
        return jnp.where(self.weights > 0, self._each(quantity), jnp.inf).min()

    def _mean(self) -> Array:
        return self._average(lambda size: size._mean())

    def _moment(self, order: int) -> Array:
        return self._average(lambda size: size._moment(order))

    def _limited_moment(self, limit: Array, order: int) -> Array:
        return self._average(lambda size: size._limited_moment(limit, order))

    def typical(self) -> Array:
        return self._average(lambda size: size.typical())

    def least(self) -> Array:
        return self._each(lambda size: size.least()).min()

    def decay(self) -> Array:
        return self._lowest(lambda size: size.decay())

    def tail_index(self) -> Array:
        return self._lowest(lambda size: size.tail_index())

    def edges(self) -> Array:
        return jnp.concatenate([edges_of(size) for size in self.components])

    def moving_knots(self) -> Array:
        return jnp.concatenate([moving_knots_of(size) for size in self.components])

    def landmarks(self) -> Array:
        return jnp.concatenate([landmarks_of(size) for size in self.components])

    def rule(self) -> tuple[Array, Array]:
        nodes, weights = zip(*(size.rule() for size in self.components))
        return jnp.concatenate(nodes), jnp.concatenate([a * b for a, b in zip(self._shares(), weights)])

    def expectation(
        self, function: Callable[[Array], Array], tolerance: float, breaks: Array
    ) -> tuple[Array, Array]:
        values, converged = zip(*(size.expectation(function, tolerance, breaks) for size in self.components))
        total = weighted(self._shares(), jnp.stack(values)).sum()
        return total, (jnp.stack(converged) | (self.weights == 0)).all()

    def tail_transform(self, s: Array) -> Array:
        total = jnp.zeros(())
        for share, size in zip(self._shares(), self.components):
            is_absent = (share == 0) & (-jnp.real(s) >= size.decay())
            total = total + weighted(share, size.tail_transform(jnp.where(is_absent, 0.0, s)))
        return total

    def stop_loss(self, size: Array) -> Array:
        return self._average(lambda each: each.stop_loss(size))

    def layer(self, low: Array, width: Array) -> Array:
        return self._average(lambda size: size.layer(low, width))

    def sampler(self, tilt: Array) -> Sampler:
        samplers = [size.sampler(jnp.zeros(())) for size in self.components]

        def draw(source: Source) -> Array:
            chosen = pick(self.weights, *source.uniforms(1))
            draws = [sampler(source.branch(k, 1)) for k, sampler in enumerate(samplers)]
            return jnp.select([chosen == k for k in range(len(draws))], draws)

        return draw

    def log_survival(self, size: Array) -> Array:
        return self._log_average(lambda each: each.log_survival(size))

    def log_density(self, size: Array) -> Array:
        return self._log_average(lambda each: each.log_density(size))

    def _tail(self, size: Array) -> Array:
        return self._average(lambda each: each.sf(size))

    def _density(self, size: Array) -> Array:
        return self._average(lambda each: density_of(each, size))
