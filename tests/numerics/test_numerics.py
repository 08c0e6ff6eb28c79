import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from oracles import close
from scipy import special

import omega_jax as oj
from omega_jax.numerics import vector_math
from omega_jax.numerics.airy import scaled_airy
from omega_jax.numerics.arrays import with_few_derivatives
from omega_jax.numerics.function import Function
from omega_jax.numerics.quadrature import integrate
from omega_jax.numerics.roots import implicit_root
from omega_jax.numerics.source import threefry


@pytest.mark.parametrize("angle", [0.0, 0.6, -1.05, 1.57])
def test_airy_on_both_sides_of_its_switch(angle):
    points = [mp.mpf(radius) * mp.expj(angle) for radius in (1e-8, 0.01, 0.5, 2, 6, 9.6, 9.7, 30, 1e4)]
    result = scaled_airy(jnp.array([complex(x**-1.5) for x in points]))
    leading = [mp.exp(-2 * x**1.5 / 3) / (2 * mp.sqrt(mp.pi) * x**0.25) for x in points]
    close(result.log_amplitude, [mp.log(mp.airyai(x) / lead) for x, lead in zip(points, leading)], 1e-12)
    close(result.excess, [-mp.airyai(x, 1) / mp.airyai(x) / mp.sqrt(x) - 1 for x in points], 1e-12)


def test_vector_math_matches_numpy():
    x = np.exp(np.linspace(-700, 700, 10001))
    close(vector_math.log(jnp.asarray(x)), np.log(x), 1e-15)
    x = np.geomspace(1e-10, 0.999, 200)
    close(jax.jit(vector_math.half_normal)(x), -special.ndtri(x / 2), 1e-10)
    close(jax.jit(vector_math.scaled_normal_tail)(1 / x - 1), special.erfcx((1 / x - 1) / 2**0.5) / 2, 1e-13)


def test_quadrature_finds_a_jump_and_is_differentiable():
    value, slope = jax.value_and_grad(lambda a: integrate(lambda x: jnp.exp(a * x) * (x < 0.3), 1e-11)[0])(
        2.0
    )
    close(value, np.expm1(0.6) / 2, 1e-10)
    close(slope, 0.15 * np.exp(0.6) - np.expm1(0.6) / 4, 1e-9)


def test_roots_have_implicit_derivatives_and_may_be_infinite():
    def root(a):
        return implicit_root(
            lambda x: jnp.tanh(x) - a, jnp.zeros(()), jnp.ones(()), tolerance=1e-15, growth=2, reach=99
        )

    close([root(0.5), jax.grad(root)(0.5), jax.hessian(root)(0.5)], [np.arctanh(0.5), 4 / 3, 16 / 9], 1e-12)
    assert (root(2.0), root(-2.0)) == (np.inf, -np.inf)


def test_derivatives_can_be_limited():
    def cube(x):
        return with_few_derivatives(x, 2, "too many") ** 3

    close(jax.grad(jax.grad(cube))(2.0), 12, 0)
    with pytest.raises(NotImplementedError, match="too many"):
        jax.grad(jax.grad(jax.grad(cube)))(2.0)


def _looped(s):
    return jax.lax.while_loop(lambda c: c[1] < 3, lambda c: (c[0] / (1 + s), c[1] + 1), (1.0 + 0 * s, 0))[0]


TRANSFORMS = {
    "gamma": (lambda s: (1 + 2 * s) ** -2.5, lambda s: (1 + 2 * s) ** -2.5, 10),
    "inverse Gaussian": (lambda s: jnp.exp(1 - jnp.sqrt(1 + s)), lambda s: mp.exp(1 - mp.sqrt(1 + s)), 20),
    "powers of s": (lambda s: 1 - s + s**2 - s**3 / 2, lambda s: 1 - s + s**2 - s**3 / 2, 3),
    "half normal": (
        lambda s: jnp.exp(s**2 / 2) * jax.scipy.special.erfc(s / 2**0.5),
        lambda s: mp.exp(s**2 / 2) * mp.erfc(s / mp.sqrt(2)),
        10,
    ),
    "log gamma": (lambda s: jnp.exp(-jax.scipy.special.gammaln(2 + s)), lambda s: mp.rgamma(2 + s), 8),
    "custom derivative": (
        lambda s: jax.nn.softplus(-s) * jnp.cos(s),
        lambda s: mp.log1p(mp.exp(-s)) * mp.cos(s),
        6,
    ),
    "linear solve": (
        lambda s: jnp.linalg.solve(jnp.array([[2 + s, -1], [0, 3 + s]]), jnp.array([1.0, 3.0]))[0],
        lambda s: (1 + 3 / (3 + s)) / (2 + s),
        4,
    ),
    "while": (_looped, lambda s: (1 + s) ** -3, 10),
    "scan and cond": (
        lambda s: jax.lax.scan(
            lambda c, k: (jax.lax.cond(k > 1, lambda: c * k / (k + s), lambda: c), c),
            1.0 + 0 * s,
            jnp.arange(1.0, 5),
        )[1][-1],
        lambda s: 6 / ((2 + s) * (3 + s)),
        10,
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_moments_of_a_users_transform(name):
    transform, precise, order = TRANSFORMS[name]
    expected = [(-1) ** n * mp.diff(precise, 0, n) for n in range(1, order + 1)]
    close(oj.moments(transform, order), expected, 1e-11, atol=1e-13)


def test_moments_have_gradients_and_take_vectors():
    close(jax.grad(lambda mean: oj.moments(lambda s: 1 / (1 + mean * s), 3)[2])(2.0), 72, 1e-14)
    close(oj.moments(lambda s: 1 / (1 + jnp.array([1, 2]) * s), 2), [[1, 2], [2, 8]], 1e-14)


def test_a_transform_that_is_zero_over_zero_is_refused():
    with pytest.raises(ValueError, match="NaN or not smooth at 0"):
        oj.moments(lambda s: -jnp.expm1(-s) / s, 2)


def test_threefry_is_that_of_jax_given_as_many_rounds():
    key, counter = np.uint32([1, 2]), np.uint32([3, 4])
    ours = jax.jit(lambda key, counter: threefry(tuple(key), tuple(counter), rounds=20))(key, counter)
    assert np.array(ours).tolist() == threefry_2x32(key, counter).tolist()


def test_levels_are_read_from_linear_comparisons():
    def levels(shift):
        return Function(
            lambda x: (2 * x < shift) * (x**2 > 1) + jnp.where((x - 1) / 2 <= -3, x, 0), "f"
        ).levels()

    close(levels(3.0), [1.5, -5], 0)
    close(jax.jacfwd(levels)(3.0), [0.5, 0], 0)
