"""Random variables that add up a weight along the path: times and areas."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..engines.ask import answer, ask, expectation
from ..engines.base import AbstractSolver
from ..engines.driver import Question
from ..engines.kernels import distribution, fixed_horizon, quick_areas, sampling
from ..engines.kernels.areas import ask_transform, raw_moments
from ..engines.order import Method, choose, quick_obstacles
from ..engines.run import Kernel
from ..model import omega
from ..model.component import Domain
from ..model.problem import Problem
from ..model.processes.base import AbstractProcess
from ..model.profiles import Unit, as_profile
from ..model.stops.base import AbstractStop
from ..model.stops.local import Never
from ..numerics import faults
from ..numerics.arrays import (
    Numbers,
    as_count,
    as_float,
    is_always,
    is_at_least_zero,
    is_traced,
    require_float64,
)
from ..numerics.batching import batch_shape
from ..numerics.raw_moments import cancellation
from ..numerics.source import keys_for
from .moments import as_order

_INVERSION_NOISE = 1e-9
_BELOW, _ABOVE = (functools.partial(distribution.cumulative, upper=upper) for upper in (False, True))


class Area(eqx.Module):
    """A = ∫ weight(X(t)) dt up to a stop. Made by `area`, `time_in_red`, `area_in_red` and `time_to`.

    A may be 0 or infinite with a positive probability. Arguments broadcast against the start and the parameters.
    """

    _problem: Problem
    _start: Array
    _horizon: Array | None
    _method: Method

    def __repr__(self) -> str:
        return f"<Area of {self._problem.process!r}: ask for its mean, cdf or quantile>"

    def _ask(self, kernel: Kernel, *arguments: Any, **options: Any) -> Array:
        return ask(
            kernel, choose(self._method, self._problem), self._problem, self._start, *arguments, **options
        )

    def _invert(self, kernel: Kernel, *arguments: Any, **options: Any) -> Array:
        self._require_distribution()
        return ask(kernel, self._inverter(), self._problem, self._start, *arguments, inverts=True, **options)

    def _quickly(
        self, question: Question, sizes: Array, kernel: Kernel, *, upper: bool = False, **options: Any
    ) -> Array:
        """Try the quick engines, and then invert the transform with `kernel`."""
        self._require_distribution()
        problem, engines = quick_areas.posed(self._problem, upper=upper)

        def last_resort(wanted: Array | None) -> Array:
            return self._invert(kernel, sizes, wanted=wanted, **options)

        return answer(question, self._method, (problem, self._start, sizes), last_resort, engines)

    def _inverter(self) -> AbstractSolver:
        return choose(self._method, self._problem.replace(argument=0j))

    def _require_distribution(self) -> None:
        require_float64("The distribution of a time or an area")
        if self._horizon is not None:
            raise NotImplementedError(
                "up to a fixed horizon there are laplace, moments, mean and variance, but no distribution. "
                "There is one up to an exponential horizon, with horizon_rate"
            )

    def _by_horizon(self, kernel: Kernel, problem: Problem, **options: Any) -> Array:
        require_float64("A finite horizon")
        method = choose(self._method, problem.replace(discount=0.0))
        return ask(kernel, method, problem, self._start, self._horizon, inverts=True, **options)

    def _with_penalty(self, penalty: Callable[[Array], ArrayLike] | None) -> Problem:
        if penalty is None:
            return self._problem
        if not self._problem.stop.features():
            raise ValueError("penalty is paid at the stop, so it needs an area with an until")
        return self._problem.replace(
            penalty=as_profile(penalty, "penalty", kinks=True), at_escape=0.0, per_time=0.0
        )

    def laplace(self, s: Numbers, penalty: Callable[[Array], ArrayLike] | None = None) -> Array:
        """E[exp(-s A)], or with a penalty E[exp(-s A) penalty(X(T)); T < ∞].

        It is smooth at 0, so `jax.grad` there gives minus the mean. `s` may be negative, which gives infinity
        where the expectation diverges, or complex with a real part of at least 0.

        >>> print(f"{jax.grad(oj.time_in_red(oj.Brownian(1.0, 2.0), 0.0).laplace)(0.0):.6f}")
        -2.000000
        """
        is_complex = any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(s))
        problem = self._with_penalty(penalty).replace(
            argument=jnp.asarray(s) if is_complex else as_float(s, "s")
        )
        if self._horizon is not None:
            if is_complex:
                raise NotImplementedError("up to a fixed horizon s must be real")

            def last_resort(wanted: Array | None) -> Array:
                return self._by_horizon(fixed_horizon.transform, problem, wanted=wanted)

            return answer(expectation, self._method, (problem, self._start, self._horizon), last_resort)
        guarded = is_traced(s) and not is_complex and penalty is None
        # A weight of the user's own may be negative.
        is_positive = (
            problem.laplace.weight is not None
            and problem.laplace.weight.is_non_negative
            and is_at_least_zero(s)
        )
        any_sign = not is_complex and not is_positive
        return ask_transform(self._method, problem, self._start, guarded=guarded, any_sign=any_sign)

    def moments(self, order: int) -> Array:
        """The raw moments 1..order, on the last axis, by Taylor-mode differentiation of `laplace` at 0."""
        order = as_order(order)
        if self._horizon is None:
            return self._ask(raw_moments, order=order)
        by_inversion = functools.partial(self._by_horizon, fixed_horizon.moments, self._problem, order=order)
        inputs = self._problem.mean_area(), self._start, self._horizon
        if order > 2 or self._method is not None or all(quick_obstacles(inputs[0], timed=True)):
            return by_inversion()
        moments = [
            answer(
                question, None, inputs, lambda wanted, index=index: by_inversion(wanted=wanted)[..., index]
            )
            for index, question in enumerate([expectation, quick_areas.second_moment][:order])
        ]
        return jnp.stack(moments, axis=-1)

    def mean(self) -> Array:
        """E[A], which may be infinite."""
        return self.moments(1)[..., 0]

    def variance(self) -> Array:
        """The variance, which may be infinite."""
        first, second = jnp.moveaxis(self.moments(2), -1, 0)
        variance = second - jnp.where(jnp.isinf(second), 0.0, first) ** 2
        noise = choose(self._method, self._problem).noise
        noise = noise if self._horizon is None else max(noise, _INVERSION_NOISE)
        report = cancellation(variance, first, noise)
        faults.raise_first(report)
        return faults.poison(variance, report)

    def atom(self) -> Array:
        """P(A = 0)."""
        self._require_distribution()
        return ask(distribution.atom, self._inverter(), self._problem, self._start)

    def pdf(self, x: Numbers) -> Array:
        """The density on (0, ∞), and 0 elsewhere. It leaves out the atom at 0."""
        return self._quickly(quick_areas.density, as_float(x, "x"), distribution.density)

    def cdf(self, x: Numbers, penalty: Callable[[Array], ArrayLike] | None = None) -> Array:
        """P(A ≤ x), with the atom at 0. With a penalty of at least 0, E[penalty(X(T)); A ≤ x, T < ∞]."""
        return self._cumulative(x, penalty, upper=False)

    def sf(self, x: Numbers, penalty: Callable[[Array], ArrayLike] | None = None) -> Array:
        """P(A > x), solved for directly. With a penalty of at least 0, E[penalty(X(T)); A > x, T < ∞].

        With a penalty of 1 that is the probability of default in the structural model of Cui's section 3: the
        level is hit, and the area up to then exceeds x.
        """
        return self._cumulative(x, penalty, upper=True)

    def _cumulative(self, x: Numbers, penalty: Callable[[Array], ArrayLike] | None, *, upper: bool) -> Array:
        size = as_float(x, "x")
        may_be_zero = is_traced(x) or bool((np.asarray(x) == 0).any())
        if penalty is None:
            kernel = _ABOVE if upper else _BELOW
            return self._quickly(quick_areas.tail, size, kernel, upper=upper, may_be_zero=may_be_zero)
        area = Area(self._with_penalty(penalty), self._start, self._horizon, self._method)
        return area._invert(distribution.penalised, size, upper=upper, may_be_zero=may_be_zero)

    def quantile(self, probability: Numbers) -> Array:
        """The least x with cdf(x) ≥ probability: 0 within the atom, and infinite beyond P(A < ∞)."""
        levels = as_float(probability, "probability")
        return self._quickly(quick_areas.quantile, levels, distribution.quantile, one_start=True)

    def sample(self, key: Array, n: int) -> Array:
        """`n` independent draws, on the last axis.

        The Brownian time in the red is drawn exactly. Anything else is drawn from a table of the distribution
        function, which is checked to be within 1e-5 of the true one everywhere. That table is refused where the
        solver would take hours over it: with jumps, and under a stop that follows the maximum.
        """
        count = as_count(n, "n")
        shape = batch_shape((self._problem, self._start))
        keys = keys_for(key, shape)
        if self._horizon is None and sampling.is_exact(self._problem):
            return self._ask(sampling.draw_exactly, keys, one_start=True, count=count)
        sampling.require_table(self._inverter(), self._problem)
        return self._invert(sampling.draw, keys, one_start=True, count=count)


def area(
    process: AbstractProcess,
    weight: Callable[[Array], ArrayLike],
    start: Numbers,
    *,
    until: AbstractStop | None = None,
    horizon: Numbers = math.inf,
    horizon_rate: Numbers | None = None,
    method: Method = None,
) -> Area:
    """The random variable ∫ weight(X(t)) dt, over all time or up to the stop `until`.

    With ω as the weight it is the exposure (24) of Gerber, Shiu and Yang (2012). Up to an `Exit` it is the
    stochastic area of Cui's section 3.

    Args:
        weight: a function of the surplus, of at least 0.
        until: a stop at which the integral ends.
        horizon: a fixed time at which the integral ends, if the stop has not come.
        horizon_rate: the rate of an independent exponential time at which it does.

    >>> exposure = oj.area(oj.Brownian(1.0, 2.0), lambda x: jnp.minimum(x, 0.0) ** 2, start=0.0)
    >>> print(f"{exposure.mean():.6f}")
    16.000000
    """
    stop = Never() if until is None else until
    rate = None if horizon_rate is None else as_float(horizon_rate, "horizon_rate")
    fixed = None if is_always(horizon, math.inf) else as_float(horizon, "horizon")
    if rate is not None:
        if fixed is not None:
            raise ValueError("give horizon or horizon_rate, not both")
        faults.raise_first(Domain.NON_NEGATIVE.check(rate, "horizon_rate"))
        rate = faults.poison(rate, Domain.NON_NEGATIVE.check(rate, "horizon_rate"))
    problem = Problem.of(
        process, stop, weight=as_profile(weight, "weight", kinks=True), discount=rate
    ).paying(1.0)
    return Area(problem, as_float(start, "start"), fixed, method)


def time_in_red(
    process: AbstractProcess,
    start: Numbers,
    *,
    until: AbstractStop | None = None,
    horizon: Numbers = math.inf,
    horizon_rate: Numbers | None = None,
    method: Method = None,
) -> Area:
    """The total time spent below 0: L of Gerber, Shiu and Yang (2012), (26) to (39).

    >>> time = oj.time_in_red(oj.Brownian(1.0, 2.0), start=1.0)
    >>> print(f"{time.mean():.4f} {time.atom():.4f} {time.quantile(0.99):.4f}")
    1.2131 0.3935 14.0885
    """
    return area(
        process,
        omega.Constant(1.0),
        start,
        until=until,
        horizon=horizon,
        horizon_rate=horizon_rate,
        method=method,
    )


def area_in_red(
    process: AbstractProcess,
    start: Numbers,
    *,
    until: AbstractStop | None = None,
    horizon: Numbers = math.inf,
    horizon_rate: Numbers | None = None,
    method: Method = None,
) -> Area:
    """The integral of the deficit max(-X, 0) over time: (49) to (59) of Gerber, Shiu and Yang (2012).

    >>> print(oj.area_in_red(oj.Brownian(1.0, 2.0), start=0.0).moments(4).round().astype(int))
    [      4     192   27264 7778304]
    """
    return area(
        process,
        omega.Linear(1.0),
        start,
        until=until,
        horizon=horizon,
        horizon_rate=horizon_rate,
        method=method,
    )


def time_to(process: AbstractProcess, stop: AbstractStop, start: Numbers, *, method: Method = None) -> Area:
    """The time of the stop. It is infinite on paths that are never stopped, and then so are its moments.

    >>> print(f"{oj.time_to(oj.Brownian(-0.5, 1.0), oj.Ruin(), start=2.0).mean():.6f}")
    4.000000
    """
    return area(process, Unit(), start, until=stop, method=method)
