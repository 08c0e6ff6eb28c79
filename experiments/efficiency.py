"""Comparing simulations by the time that each needs to reach a given standard error."""

import numba
import numpy as np
from timing import race


def generators():
    """One for each thread, which is four times as fast as Numba's global one."""
    seeds = range(numba.get_num_threads())
    return numba.typed.List([np.random.Generator(np.random.SFC64(seed)) for seed in seeds])


def compare(contenders, truth):
    """Each contender is its number of paths, and a function of that which gives a value and a standard error."""
    results = race(
        {name: lambda paths=paths, run=run: tuple(run(paths)) for name, (paths, run) in contenders.items()}
    )
    costs = {name: seconds * float(stderr) ** 2 for name, (_, seconds, (_, stderr)) in results.items()}
    ours = next(iter(costs.values()))
    print(
        f"{'':16}{'estimate':>11}{'stderr':>9}{'errors off':>12}{'seconds':>9}{'paths a second':>16}"
        f"{'time × variance':>17}{'over ours':>11}"
    )
    for name, (_, seconds, (value, stderr)) in results.items():
        print(
            f"{name:16}{value:11.6f}{stderr:9.1e}{(value - truth) / stderr:12.1f}{seconds:9.2f}"
            f"{contenders[name][0] / seconds:16,.0f}{costs[name]:17.2e}{costs[name] / ours:11.2f}"
        )
