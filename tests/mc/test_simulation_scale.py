"""Rare events, long runs and several devices."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import on_devices
import pytest
from oracles import close, within_errors

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes
from omega_jax.engines.simulation import lanes
from omega_jax.engines.simulation.draws import Variates
from omega_jax.engines.simulation.path import PathState
from omega_jax.omega import Constant, Piecewise

KEY, RUIN, SURPLUS = jax.random.key(4), oj.Ruin(), oj.Brownian(1.0, 2.0)
BANKRUPTCY = oj.Bankruptcy(Constant(0.5))
RARE = {
    "high start": (SURPLUS, BANKRUPTCY, 44, np.inf),
    "short horizon": (SURPLUS, BANKRUPTCY, 14.5, 2),
    "ruin": (SURPLUS, RUIN, 17, 2),
    "claims": (CompoundPoisson(2, 1, sizes.MixedExponential([3, 1], [0.5, 2])), RUIN, 64, np.inf),
    "two routes": (SURPLUS, oj.Bankruptcy(Constant(2e-10), floor=-44), 1, np.inf),
    "floor from deep in the red": (SURPLUS, oj.Bankruptcy(Constant(0), floor=-100), -55, np.inf),
    "deep omega": (SURPLUS, oj.Bankruptcy(Piecewise([-44], [0.5, 0])), 1, np.inf),
    "omega with claims": (CompoundPoisson(1.5, 1, sizes.Gamma(2, 0.5)), BANKRUPTCY, 47, np.inf),
    "Weibull": (CompoundPoisson(1.5, 1, sizes.Weibull(2, 1)), RUIN, 28, np.inf),
    "power tail": (CompoundPoisson(1.5, 1, sizes.Lomax(3.5, 2.5)), RUIN, 33_000, np.inf),
    "lognormal": (CompoundPoisson(1.5, 1, sizes.LogNormal(-0.5, 1)), RUIN, 490, 10),
}


@pytest.mark.parametrize("case", RARE)
def test_rare_events_come_out_within_one_per_cent(case):
    *question, horizon = RARE[case]
    truth = oj.probability(*question, horizon=horizon)
    estimate = oj.mc.probability(*question, horizon=horizon, key=KEY, paths=100_000)
    within_errors((estimate.value / truth, estimate.stderr / truth), 1)
    assert 1e-11 < truth < 1e-9
    assert 3 * estimate.stderr < 0.01 * truth


@pytest.mark.parametrize(
    ("process", "start", "truth"),
    [
        # From a Volterra equation solved apart from this package, to three digits.
        (CompoundPoisson(1.25 * np.exp(0.125), 1, sizes.LogNormal(0, 0.5)), 70, 2.01e-9),
        (CompoundPoisson(oj.premiums.Layered([5], [0.9, 2]), 1, sizes.Exponential(1)), 30, None),
        (CompoundPoisson(oj.premiums.WithInterest(1, 0.05), 1, sizes.Exponential(1)), 30, None),
    ],
    ids=["mildly heavy", "layers", "interest"],
)
def test_ruin_by_many_ordinary_claims(process, start, truth):
    truth = truth or oj.probability(process, RUIN, start)
    value, stderr = oj.mc.probability(process, RUIN, start, key=KEY, paths=20_000)
    within_errors((value / truth, stderr / truth), 1)
    assert stderr < 0.02 * truth


def test_an_event_that_no_path_shows_gets_a_bound():
    value, stderr = oj.mc.probability(
        CompoundPoisson(1e9, 1, sizes.Exponential(1)), RUIN, 1, key=KEY, paths=1000
    )
    assert (value, stderr) == (0, 2e-3)


def test_a_run_stops_at_its_target_and_rounds_change_nothing(capsys):
    def run(**settings):
        return oj.mc.probability(SURPLUS, BANKRUPTCY, 1, key=KEY, **settings)

    whole = run(paths=140_001)
    close(list(run(paths=140_001, progress=True)), list(whole), 1e-10)
    assert "paths" in capsys.readouterr().err
    early = run(paths=140_001, target_stderr=3 * whole.stderr)
    assert whole.stderr < early.stderr <= 3 * whole.stderr
    with pytest.raises(ValueError, match="target_stderr must be positive"):
        run(paths=100, target_stderr=0)
    with pytest.raises(TypeError, match="under jit"):
        jax.eval_shape(lambda: run(paths=100, target_stderr=1))
    with pytest.raises(TypeError, match="list of JAX devices"):
        run(paths=100, devices=2)


def test_long_sums_keep_their_digits_in_float32():
    # Each lane adds as many terms as it does in a run of a billion paths.
    with jax.enable_x64(False):
        zero = jax.numpy.zeros(())
        fresh = PathState(zero, zero, zero > 0, zero > 0, paid=zero)
        pays = lanes.Dynamics(
            lambda path, _: (path._replace(done=~path.done, paid=path.paid + 0.1), {}), Variates(0, 0, 0)
        )
        share = lanes.Share(KEY, *np.int32([0, 250_000, 0, 0]), 1, lanes.GROUPS)
        close(jax.jit(lambda share: lanes.total(pays, fresh, share)[0])(share), np.full(64, 25_000), 2e-7)


def compare_with_one_device(output):
    for results, expected in zip(json.loads(output), on_devices.results(), strict=True):
        close(results, expected, 1e-10)


def test_three_devices_give_what_one_does():
    run = subprocess.run(
        [sys.executable, on_devices.__file__, "3"], capture_output=True, text=True, check=True
    )
    compare_with_one_device(run.stdout)


def test_questions_work_under_a_users_mesh_and_on_a_chosen_device():
    subprocess.run([sys.executable, Path(on_devices.__file__).with_name("on_a_mesh.py")], check=True)


def test_two_processes_give_what_one_does():
    confined = ["unshare", "--map-root-user", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*confined, "true"], capture_output=True).returncode:
        pytest.skip("there is no network namespace in which to confine them to loopback")
    command = [*confined, sys.executable, Path(on_devices.__file__), "hosts"]
    compare_with_one_device(
        subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stdout
    )
