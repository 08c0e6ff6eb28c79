"""What holds for every public function."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close, mean_of, within_errors

import omega_jax as oj
from omega_jax.omega import Constant, Linear, Piecewise, Power

ROOT = Path(__file__).parents[1]
SURPLUS, STOP = oj.Brownian(1.0, 2.0), oj.Bankruptcy(Constant(0.5))
LAYERS = [
    {"cli"},
    {"plot"},
    {"calibration"},
    {"data"},
    {"questions", "mc"},
    {"engines"},
    {"model"},
    {"numerics"},
]


def test_imports_point_down_the_layers():
    depth = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    files = {file: file.relative_to(ROOT / "omega_jax").parts for file in ROOT.glob("omega_jax/*/**/*.py")}
    assert {parts[0] for parts in files.values()} == depth.keys()
    for file, parts in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in (
                    [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
                ):
                    assert name == "__version__" or depth[name] > depth[parts[0]], f"{file} imports {name}"


def test_importing_changes_nothing_and_loads_little():
    script = (
        "import sys, jax; before = dict(jax.config.values); import omega_jax; "
        "assert before.items() <= jax.config.values.items(); assert not {'pandas', 'matplotlib'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_new_values_do_not_recompile(caplog):
    def ask(a, b):
        process = oj.Brownian(a, b)
        oj.probability(process, oj.Bankruptcy(Linear(b), level=a, baseline=a - 1), a)
        oj.probability(process, oj.Bankruptcy(lambda x: x**2), b)
        oj.probability(process, oj.Bankruptcy(Linear(b)), a, horizon=b)
        oj.probability(oj.CompoundPoisson(2 * a, 1, oj.sizes.Gamma(b, 0.5)), oj.Ruin(), a)
        oj.mc.probability(process, oj.Ruin(), b, horizon=a, key=jax.random.key(0), paths=300 * int(a))

    ask(1, 2)
    with jax.log_compiles():
        ask(np.float32(2.5), jnp.array(1.5))
    assert not [
        record.message for record in caplog.records if re.search("_compiled|_program", record.message)
    ]


def test_a_function_whose_variables_change_is_not_served_from_the_cache():
    def omega(x):
        return -rate * x

    for rate in (0.5, 2.0):
        close(
            oj.probability(SURPLUS, oj.Bankruptcy(omega), 1),
            oj.probability(SURPLUS, oj.Bankruptcy(Linear(rate)), 1),
            1e-8,
        )


def test_parameters_and_arguments_broadcast_like_vmap():
    drifts, rates, starts = np.array([0.5, 1, 2]), np.array([[1, 2], [3, 4]]), np.array([-1, 0, 1, 2])

    def one(drift, rates, start):
        return oj.probability(oj.Brownian(drift, 2), oj.Bankruptcy(Piecewise([-1], rates)), start)

    mapped = jax.vmap(jax.vmap(jax.vmap(one, (None, 0, None)), (None, None, 0)), (0, None, None))(
        drifts, rates, starts
    )
    close(one(drifts[:, None, None], rates, starts[:, None]), mapped, 1e-14)
    assert oj.probability(SURPLUS, STOP, []).shape == (0,)
    with pytest.raises(ValueError, match="must broadcast"):
        oj.probability(oj.Brownian(drifts, 2), STOP, starts)


PARTS = {
    "Piecewise": lambda a: oj.omega.Piecewise(-a[..., None], jnp.stack([a, 2 * a], -1)),
    "Spline": lambda a: oj.omega.Spline([-2, -1], jnp.stack([a, 2 * a], -1)),
    "Polynomial": lambda a: oj.Polynomial(jnp.stack([a, 2 * a], -1)),
    "WithInterest": lambda a: oj.premiums.WithInterest(oj.premiums.Layered([1], jnp.stack([a, -a], -1)), a),
    "rate": lambda a: oj.Bankruptcy(Linear(a), level=a).rate,
    "sf": lambda a: oj.sizes.Empirical(jnp.stack([a, 2 * a], -1)).sf,
    "pdf": lambda a: oj.sizes.MixedExponential([1, 1], jnp.stack([a, 2 * a], -1)).pdf,
    "expected": lambda a: lambda x: jnp.broadcast_arrays(oj.sizes.Exponential(a).expected(), x)[0],
}


@pytest.mark.parametrize("name", PARTS)
def test_a_batch_of_parts_broadcasts_when_it_is_called(name):
    values, points = np.array([1.0, 2.0]), np.array([-1.5, 1.5, 3.0])
    close(PARTS[name](values[:, None])(points), [PARTS[name](np.array(a))(points) for a in values], 1e-14)


def test_a_batch_of_sizes_is_sampled_by_rows():
    within_errors(mean_of(oj.sizes.Exponential([1, 5]).sample(jax.random.key(0), 4000)), [1, 5])


def test_bad_input_under_a_trace_gives_nan_in_values_and_gradients():
    def value(volatility, start):
        return oj.probability(oj.Brownian(1, volatility), STOP, start)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(
        jnp.array([2.0, -2.0, 2.0]), jnp.array([1, 1, jnp.inf])
    )
    assert np.isnan(values).tolist() == np.isnan(slopes).tolist() == [False, True, True]
    simulate = jax.jit(
        lambda v: oj.mc.probability(oj.Brownian(1, v), STOP, 1, key=jax.random.key(0), paths=10)
    )
    assert np.isnan(simulate(0.0).value)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: oj.Brownian(1, 0), ValueError, "volatility of Brownian must be positive and finite, not 0"),
        (lambda: oj.Brownian("1", 2), TypeError, "drift must be a real number"),
        (lambda: Constant(-1), ValueError, "rate of Constant must be finite and at least 0"),
        (lambda: Piecewise([-1, -2], [1, 1, 1]), ValueError, "negative and increasing"),
        (lambda: Piecewise([-1], [1]), ValueError, "one entry more than breaks"),
        (lambda: oj.Bankruptcy(0.5), TypeError, r"omega\.Constant\(0\.5\)"),
        (lambda: oj.Bankruptcy(Constant), TypeError, "call it with its parameters"),
        (lambda: oj.Bankruptcy(lambda x: np.exp(x)), TypeError, "written with jax.numpy"),
        (lambda: oj.Bankruptcy(Constant(1), floor=1), ValueError, "not be above its level"),
        (lambda: oj.area(SURPLUS, 1, 0), TypeError, "for a constant, write lambda x: 1"),
        (lambda: oj.Exit(2, 1), ValueError, "below upper"),
        (lambda: oj.TaxedRuin(1), ValueError, "at least 0 and below 1"),
        (lambda: oj.probability(SURPLUS, Constant(1), 0), TypeError, r"Bankruptcy\(omega\)"),
        (lambda: oj.probability(SURPLUS, STOP, np.nan), ValueError, "start must be finite"),
        (lambda: oj.probability(SURPLUS, STOP, 0, method="closed"), TypeError, r"ClosedForm\(\)"),
        (
            lambda: oj.probability(SURPLUS, oj.Bankruptcy(Power(1, 2)), 0, method=oj.ClosedForm()),
            NotImplementedError,
            "Numerical",
        ),
        (lambda: oj.discounted_penalty(SURPLUS, STOP, 0, discount=-1), ValueError, "discount must be"),
        (lambda: oj.stopped_density(SURPLUS, oj.Ruin(), 1, 0), NotImplementedError, "Use Bankruptcy"),
        (lambda: oj.required_capital(SURPLUS, STOP, 5), ValueError, "target must be a probability"),
        (lambda: oj.time_in_red(SURPLUS, 0).moments(0), ValueError, "order must be a whole number"),
        (lambda: oj.band_times(SURPLUS, [(1, 0)], 0), ValueError, "low < high"),
        (lambda: oj.mc.probability(SURPLUS, STOP, 0, key=0, paths=10), TypeError, r"jax\.random\.key"),
        (
            lambda: oj.mc.probability(SURPLUS, STOP, 0, horizon=-1, key=jax.random.key(0), paths=10),
            ValueError,
            "horizon",
        ),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


KERNELS = {
    "closed form": jax.grad(lambda p: oj.area_in_red(p, 0).cdf(1) + oj.time_in_red(p, 0).mean()),
    "solver": jax.grad(lambda p: oj.probability(p, oj.Bankruptcy(Power(1, 2)), 1)),
    "peaks": lambda p: oj.probability(p, oj.TaxedRuin(0.2), 1),
    "paths": lambda p: oj.mc.trajectories(p, STOP, 1, [1, 2], key=jax.random.key(0), paths=100).surplus,
    "likelihood": jax.grad(lambda p: oj.log_likelihood(p, STOP, oj.Panel([0, 0], [0, 1], [1, -1], [0, 1]))),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower_for_cuda_with_no_callback(name):
    exported = jax.export.export(jax.jit(KERNELS[name]), platforms=["cuda"])(SURPLUS)
    assert exported.platforms == ("cuda",)
    assert "stablehlo.custom_call" not in exported.mlir_module()


def claims(size, **more):
    return lambda x: oj.CompoundPoisson(x, 1, size, **more)


LOGNORMAL, WHOLE = oj.sizes.LogNormal(-0.5, 1), oj.sizes.Empirical([1.0, 2.0])
# Between them these reach each quick engine.
QUICK_KERNELS = {
    "passage": (lambda x: oj.Brownian(x, 1), oj.Ruin(), 2.0),
    "extrapolation": (lambda x: oj.StochasticReturns(x, 1, 0.1, 0.1), STOP, np.inf),
    "spectral": (lambda x: oj.Brownian(x, 1), STOP, 2.0),
    "peaks": (lambda x: oj.Brownian(x, 1), oj.TaxedRuin(0.2), 2.0),
    "series": (claims(LOGNORMAL), oj.Ruin(), np.inf),
    "lattices": (claims(WHOLE), oj.Ruin(), 2.0),
    "random walk": (claims(WHOLE, gain_rate=3, gains=WHOLE), oj.Ruin(), np.inf),
    "galerkin": (claims(LOGNORMAL), STOP, 2.0),
}


@pytest.mark.parametrize("name", QUICK_KERNELS)
def test_quick_engines_and_their_gradients_lower_for_cuda_with_no_callback(name):
    process, stop, horizon = QUICK_KERNELS[name]
    slope = jax.grad(lambda x: oj.probability(process(x), stop, 1.0, horizon=horizon, method=oj.Quick()))
    exported = jax.export.export(jax.jit(slope), platforms=["cuda"])(2.0)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
