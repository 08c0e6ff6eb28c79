"""What the package asks of the machine: files, the cache, the terminal, and the precision of a GPU."""

import io
import os
import stat
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close

import omega_jax as oj
from omega_jax.cli import cache, main, output
from omega_jax.data.writing import replacing
from omega_jax.engines.simulation import lanes
from omega_jax.omega import Constant, Linear, Piecewise

posix = pytest.mark.skipif(os.name != "posix", reason="modes and links are those of POSIX")
linux = pytest.mark.skipif(
    sys.platform != "linux", reason="only there does XDG_CACHE_HOME set the cache folder"
)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix
def test_a_file_is_written_through_its_link_and_keeps_its_mode(tmp_path):
    target, link = tmp_path / "elsewhere" / "fit.json", tmp_path / "link.json"
    target.parent.mkdir()
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    with replacing(link) as draft:
        assert mode(draft) == 0o600
        draft.write_text("new")
    assert (link.is_symlink(), target.read_text(), mode(target)) == (True, "new", 0o600)
    with pytest.raises(ZeroDivisionError), replacing(link) as draft:
        draft.write_text(str(1 / 0))
    assert (list(target.parent.iterdir()), target.read_text()) == ([target], "new")


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with replacing(pipe) as draft:
        draft.write_text("new")
    assert os.read(reader, 9) == b"new"
    os.close(reader)


@linux
def test_the_cache_is_made_private_and_mends_itself(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "new")
    folder = tmp_path / "new" / "omega-jax"

    def run():
        words = "risk --drift 1 --volatility 2 --stop ruin --start 2 --moments 1".split()  # noqa: SIM905
        command = [sys.executable, "-m", "omega_jax", *words]
        done = subprocess.run(command, env=environment, capture_output=True, check=True, umask=0)
        assert not done.stderr
        return done.stdout

    first = run()
    assert (mode(folder), mode(folder.parent)) == (0o700, 0o700)
    entry = max(folder.glob("*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == first
    assert entry.stat().st_size > 100


@linux
def test_a_cache_that_others_could_write_to_is_emptied(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (folder := tmp_path / "omega-jax").mkdir()
    folder.chmod(0o777)
    (folder / "jit_f-0-cache").write_text("planted")
    assert cache._private_folder() == folder
    assert (mode(folder), list(folder.iterdir())) == (0o700, [])


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path, monkeypatch):
    (tmp_path / "firms.csv").write_text("firm,surplus\nŁódź,1.0\n", encoding="utf-8")
    monkeypatch.setattr(cache, "_private_folder", lambda: None)
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    fit = os.path.join(os.path.dirname(__file__), "..", "saved", "fit-1.json")
    assert main(["predict", fit, str(tmp_path / "firms.csv")]) == 0
    terminal.flush()
    assert r"\u0141ód\u017a" in terminal.buffer.getvalue().decode("cp1252")


KEY, PHASES = jax.random.key(0), oj.sizes.PhaseType([0.5, 0.5], [[-1.0, 0.5], [0.0, -2.0]])
WITH_PRODUCTS = {
    "a network": lambda a: (
        oj.mc.probability(
            oj.Brownian(a, 2),
            oj.Bankruptcy(lambda x: jnp.exp(x * jnp.ones(3)) @ jnp.ones(3)),
            1,
            key=KEY,
            paths=64,
        ).value
    ),
    "a root": lambda a: oj.adjustment_coefficient(oj.CompoundPoisson(2 * a, 1, oj.sizes.Weibull(2, 1))),
    "a density": lambda a: PHASES.pdf(a),
    "moments": lambda a: oj.moments(lambda s: jnp.exp(-s * a * jnp.ones(2)) @ jnp.ones(2), 2)[0],
    "the solver": lambda a: oj.probability(oj.OrnsteinUhlenbeck(a, 0, 1), oj.Exit(0, 2), 1),
}


@pytest.mark.parametrize("name", WITH_PRODUCTS)
def test_every_matrix_product_states_its_precision(name):
    with jax.enable_x64(name == "the solver" or name == "a density"):
        program = jax.jit(jax.value_and_grad(WITH_PRODUCTS[name])).lower(1.0).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products
    assert all("[HIGHEST, HIGHEST]" in line for line in products)


TINY_IN_FLOAT32 = {
    "ruin": lambda process, start: oj.probability(process, oj.Ruin(), start),
    "linear": lambda process, start: oj.probability(process, oj.Bankruptcy(Linear(0.5)), start),
    "bands": lambda process, start: oj.discounted_penalty(
        process, oj.Bankruptcy(Piecewise([-1], [2, 1])), start
    ),
    "mean": lambda process, start: oj.time_in_red(process, start).mean(),
}


@pytest.mark.parametrize("name", TINY_IN_FLOAT32)
def test_float32_does_not_flush_a_result_to_zero(name):
    precise = TINY_IN_FLOAT32[name](oj.Brownian(1, 2), 150)
    with jax.enable_x64(False):
        close(TINY_IN_FLOAT32[name](oj.Brownian(1, 2), 150), np.asarray(precise), 1e-4)
        with pytest.raises(oj.AccuracyError, match=r"flushed to 0.*jax_enable_x64"):
            TINY_IN_FLOAT32[name](oj.Brownian(1, 2), 200)


def test_lanes_suit_the_platform_for_which_they_are_traced(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert lanes.most_lanes() == 1 << 18
    sizes = []
    total = lanes.total
    monkeypatch.setattr(lanes, "total", lambda *given: sizes.append(given[2].lanes) or total(*given))
    stop = oj.Bankruptcy(Constant(0.5))
    jax.eval_shape(
        lambda: oj.mc.probability(
            oj.Brownian(1, 2), stop, 1, key=KEY, paths=10**8, devices=jax.devices("cpu")
        )
    )
    assert sizes == [1 << 12]


def test_the_clock_of_a_progress_bar_runs_while_nothing_reports(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "solving" in text and "solving" in self.getvalue():
                redrawn.set()
            return super().write(text)

    redrawn = threading.Event()
    monkeypatch.setattr(sys, "stderr", Terminal())
    with output.progress("solving", 1):
        assert redrawn.wait(30)
