"""A process, a stop and a size that are defined outside the package, against built-in twins."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from oracles import close, mean_of, within_errors

import omega_jax as oj
from omega_jax import CompoundPoisson, Domain, parameter, sizes
from omega_jax.omega import Constant, Linear

KEY = jax.random.key(5)


class Assets(oj.AbstractProcess):
    """The logarithm of assets that grow at a rate."""

    growth: jax.Array = parameter(Domain.REAL, unit=(0, -1))
    risk: jax.Array = parameter(Domain.POSITIVE)

    def generator(self):
        return oj.Brownian(self.growth - self.risk**2 / 2, self.risk)


class Book(oj.AbstractProcess):
    policies: jax.Array = parameter(Domain.POSITIVE)
    loading: jax.Array = parameter(Domain.REAL)

    def generator(self):
        return CompoundPoisson(
            (1 + self.loading) * self.policies / 10, self.policies / 10, sizes.Exponential(1.0)
        )


class Takeover(oj.AbstractStop):
    """The mirror image of `Bankruptcy` with a constant rate."""

    rate: jax.Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))
    level: jax.Array = parameter(Domain.REAL)

    def killing(self):
        return oj.Killing(lambda x: jnp.where(x > self.level, self.rate, 0.0))


class OwnLomax(sizes.AbstractDistribution):
    shape: jax.Array = parameter(Domain.POSITIVE)
    scale: jax.Array = parameter(Domain.POSITIVE)

    def survival(self, size):
        return jnp.exp(-self.shape * jnp.log1p(size / self.scale))

    def inverse_survival(self, chance):
        return self.scale * jnp.expm1(-jnp.log(chance) / self.shape)

    def decay(self):
        return jnp.zeros(())

    def tail_index(self):
        return self.shape


def test_gradients_and_batches_come_by_the_names_of_a_process():
    def exact(growth, risk):
        return jnp.exp(-2 * (growth - risk**2 / 2) / risk**2)

    close(oj.probability(Assets([0.3, 0.4], 0.5), oj.Ruin(), 1.0), exact(jnp.array([0.3, 0.4]), 0.5), 1e-12)
    slopes = jax.grad(oj.probability)(Assets(0.3, 0.5), oj.Ruin(), 1.0)
    close([slopes.growth, slopes.risk], jax.grad(exact, (0, 1))(0.3, 0.5), 1e-12)


def test_bad_parameters_are_an_error_or_nan():
    with pytest.raises(ValueError, match="policies of Book must be positive"):
        Book(-1, 0.2)
    # With no policies the generator alone would be valid.
    assert np.isnan(jax.jit(lambda n: oj.probability(Book(n, 0.2), oj.Ruin(), 1.0))(0.0))
    with pytest.raises(TypeError, match=r"Takeover puts an array .* jax\.vmap"):
        oj.probability(oj.Brownian(1.0, 1.0), Takeover([0.5, 1.0], 0.0), 1.0)


def test_losses_fit_only_what_they_depend_on():
    losses = oj.Claims(np.linspace(0, 10, 50), np.ones(50), span=10)
    assert oj.fit(Book(20, 0.2), oj.Ruin(), losses).estimates == {"policies": pytest.approx(50, rel=1e-3)}


@pytest.mark.parametrize("horizon", [np.inf, 2.0])
def test_a_rate_above_a_level_is_bankruptcy_in_a_mirror(horizon):
    def mirrored(rate, level):
        stop = oj.Bankruptcy(Constant(rate), level=-level)
        return oj.probability(oj.Brownian(1.0, 2.0), stop, 1.0, horizon=horizon)

    def own(question, rate, level, **options):
        return question(oj.Brownian(-1.0, 2.0), Takeover(rate, level), -1.0, horizon=horizon, **options)

    close(own(oj.probability, 0.5, 0.3), mirrored(0.5, 0.3), 1e-7)
    close(jax.grad(own, (1, 2))(oj.probability, 0.5, 0.3), jax.grad(mirrored, (0, 1))(0.5, 0.3), 1e-6)
    if horizon < np.inf:
        within_errors(own(oj.mc.probability, 0.5, 0.3, key=KEY, paths=20_000), mirrored(0.5, 0.3))


def test_simulation_drops_a_path_only_where_it_can_tell_that_it_is_safe():
    logistic = oj.Killing(lambda x: 0.5 * jax.nn.sigmoid(-x))
    estimate = oj.mc.probability(oj.Brownian(1.0, 2.0), logistic, 1.0, key=KEY, paths=20_000)
    within_errors(estimate, oj.probability(oj.Brownian(1.0, 2.0), logistic, 1.0))
    with pytest.raises(ValueError, match="drift away for ever"):
        oj.mc.probability(oj.Brownian(-1.0, 2.0), Takeover(0.5, 0.3), -1.0, key=KEY, paths=100)


def test_a_simulated_gradient_in_the_rate_and_the_level_of_a_stop():
    surplus = oj.Brownian(-1.0, 2.0)
    slopes = oj.mc.grad(oj.mc.probability, 1)(
        surplus, Takeover(0.5, 0.3), -1.0, horizon=2.0, key=KEY, paths=20_000
    )
    truth = jax.grad(oj.probability, 1)(
        oj.Brownian(1.0, 2.0), oj.Bankruptcy(Constant(0.5), level=-0.3), 1.0, horizon=2.0
    )
    within_errors((slopes.value.rate, slopes.stderr.rate), truth.omega.rate)
    within_errors((slopes.value.level, slopes.stderr.level), -truth.level)


def test_a_rate_above_a_level_with_jumps():
    gains = CompoundPoisson(-1.5, gain_rate=1.0, gains=sizes.Exponential(1.0))
    truth = oj.probability(
        CompoundPoisson(1.5, 1.0, sizes.Exponential(1.0)), oj.Bankruptcy(Constant(0.5)), 1.0
    )
    close(oj.probability(gains, Takeover(0.5, 0.0), -1.0), truth, 1e-6)
    estimate = oj.mc.probability(gains, Takeover(0.5, 0.0), -1.0, horizon=300.0, key=KEY, paths=4096)
    within_errors(estimate, truth)
    with pytest.raises(ValueError, match="drift away for ever"):
        oj.mc.probability(gains, Takeover(0.5, 0.0), -1.0, key=KEY, paths=4096)


def test_a_rate_that_paths_cannot_reach_stops_none():
    capped = CompoundPoisson(lambda x: 2 - x, 1.0, sizes.Exponential(1.0))
    close(oj.survival(capped, Takeover(1.0, 3.0), 0.0), 1.0, 1e-6)


def test_killing_between_a_floor_and_a_ceiling():
    # With a constant rate, the chance of leaving unkilled is a ratio of hyperbolic cosines.
    stop = oj.Killing(lambda x: 0.5 + 0 * x, floor=-1.0, ceiling=1.0)
    truth = np.cosh(0.3) / np.cosh(1.0)
    surplus = oj.Brownian(0.0, 1.0)
    close(oj.time_to(surplus, stop, 0.3).mean(), (1 - truth) / 0.5, 1e-7)
    ends = oj.mc.outcomes(surplus, stop, 0.3, key=KEY, paths=20_000)
    within_errors(mean_of(np.abs(ends.surplus) == 1), truth)


def test_a_tie_between_a_stop_and_a_cost_gives_each_its_own_slope():
    def cost(stop, sign):
        return oj.discounted_cost(
            oj.Brownian(sign, 2.0), stop, sign, running=lambda x: sign * x < 0, discount=0.1
        )

    truth = jax.grad(cost)(oj.Bankruptcy(Constant(0.5)), 1.0).level
    close(jax.grad(cost)(Takeover(0.5, 0.0), -1.0).level, -truth, 1e-6)


def test_simulation_refuses_an_intensity_that_it_cannot_bound():
    with pytest.raises(ValueError, match="stays bounded as the surplus rises"):
        oj.mc.outcomes(oj.Brownian(0.0, 1.0), oj.Killing(jnp.square), 0.0, horizon=1.0, key=KEY, paths=64)


def test_a_panel_has_the_likelihood_of_the_same_rate_as_bankruptcy():
    stop = oj.Bankruptcy(Linear(0.8))
    panel = oj.mc.panel(oj.Brownian(0.2, 1.0), stop, 0.5, firms=100, periods=4, key=KEY)
    own = oj.log_likelihood(Assets(0.7, 1.0), oj.Killing(Linear(0.8)), panel)
    close(own, oj.log_likelihood(oj.Brownian(0.2, 1.0), stop, panel), 2e-4)


def test_new_values_of_a_stop_do_not_recompile(caplog):
    oj.probability(oj.Brownian(-1.0, 2.0), Takeover(0.5, 0.3), -1.0, horizon=2.0)
    with jax.log_compiles():
        oj.probability(oj.Brownian(-1.0, 2.0), Takeover(0.7, 0.1), -1.0, horizon=2.0)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("shape", [1.02, 1.5, 4.0, 60.0])
def test_what_follows_from_a_survival_function(shape):
    own, points = OwnLomax(shape, 2.0), jnp.array([1e-3, 0.5, 30.0])
    close(own.expected(), 2 / (shape - 1), 1e-11)
    close(own.pdf(points), shape / 2 * (1 + points / 2) ** (-shape - 1), 1e-12)
    close(
        own.stop_loss(points),
        [float(2 / (shape - 1) * mpmath.power(1 + x / 2, 1 - shape)) for x in points.tolist()],
        1e-9,
    )
    assert OwnLomax(0.9, 2.0).expected() == np.inf


@pytest.mark.parametrize("horizon", [np.inf, 5.0])
def test_ruin_by_sizes_of_ones_own(horizon):
    def ruin(kind, shape, question=oj.probability, **options):
        return question(
            CompoundPoisson(1.3, 1.0, kind(shape, 2.0)), oj.Ruin(), 3.0, horizon=horizon, **options
        )

    truth = ruin(sizes.Lomax, 3.0)
    close(ruin(OwnLomax, 3.0), truth, 1e-7)
    within_errors(ruin(OwnLomax, 3.0, oj.mc.probability, key=KEY, paths=4096), truth)
    slope = (ruin(sizes.Lomax, 3.001) - ruin(sizes.Lomax, 2.999)) / 0.002
    close(jax.grad(ruin, 1)(OwnLomax, 3.0, method=oj.Quick()), slope, 1e-5)


def test_a_size_that_breaks_its_contract_is_refused():
    class Mistaken(OwnLomax):
        def inverse_survival(self, chance):
            return super().inverse_survival(1 - chance)

    class Shifted(OwnLomax):
        def survival(self, size):
            return super().survival(size - 1)

        def inverse_survival(self, chance):
            return super().inverse_survival(chance) + 1

    with pytest.raises(ValueError, match="must be the inverse of survival"):
        Mistaken(3.0, 2.0)
    with pytest.raises(ValueError, match="no least or greatest size"):
        Shifted(3.0, 2.0)
