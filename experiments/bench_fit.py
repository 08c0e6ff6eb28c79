"""The time to fit simulated panels, compilation included, from a poor start."""

import jax
from timing import peak_memory, timed

import omega_jax as oj

jax.config.update("jax_enable_x64", True)


def main():
    truth = oj.Brownian(0.3, 1.0), oj.Bankruptcy(oj.omega.Constant(0.5), baseline=0.01)
    start = oj.Brownian(-2.0, 5.0), oj.Bankruptcy(oj.omega.Constant(30.0), baseline=1e-6)
    for firms in (12_000, 120_000):
        panel = oj.mc.panel(*truth, 1.0, firms=firms, periods=10, key=jax.random.key(0))
        (first, result), (second, _) = (timed(lambda panel=panel: oj.fit(*start, panel)) for _ in range(2))
        print(
            f"{len(panel):>9,} firm-years: {first:5.1f} s at first, {second:5.1f} s once compiled, "
            f"peak memory {peak_memory()}, converged: {result.converged}"
        )


if __name__ == "__main__":
    main()
