"""Checks that need two devices, and so a process of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from oracles import close, within_errors

import omega_jax as oj

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)

STARTS, STOP = np.array([1.0, 2.0, 3.0, 4.0]), oj.Bankruptcy(oj.omega.Constant(0.5))


def solved(starts, drift):
    """Ruin, by a rate that acts at once and a function that closes over an array."""
    rate = 1e24 + 0 * starts[0]
    return oj.probability(oj.Diffusion(drift, 2.0), oj.Bankruptcy(lambda x: rate), starts)


def simulated(starts, key=None, **options):
    key = jax.random.key(0) if key is None else key
    return oj.mc.probability(oj.Brownian(1.0, 2.0), STOP, starts, key=key, paths=2000, **options)


def main():
    truth = oj.probability(oj.Brownian(1.0, 2.0), STOP, STARTS)
    mesh = jax.make_mesh((2,), ("firms",), axis_types=(AxisType.Explicit,))
    starts = jax.device_put(STARTS, NamedSharding(mesh, P("firms")))

    # The drift is shared, so its derivative is a sum over the devices.
    spread = jax.shard_map(solved, mesh=mesh, in_specs=(P("firms"), P()), out_specs=P("firms"))
    value, (by_start, by_drift) = jax.jit(jax.value_and_grad(lambda *x: spread(*x).sum(), (0, 1)))(
        starts, 1.0
    )
    ruin = np.exp(-STARTS / 2)
    close([value, *np.asarray(by_start), by_drift], [ruin.sum(), *(-ruin / 2), -(STARTS / 2) @ ruin], 1e-7)
    within_errors(
        jax.shard_map(lambda x: tuple(simulated(x)), mesh=mesh, in_specs=P("firms"), out_specs=P("firms"))(
            starts
        ),
        truth,
    )

    plain = simulated(STARTS).value
    for kind in (AxisType.Explicit, AxisType.Auto):
        with jax.set_mesh(jax.make_mesh((2,), ("firms",), axis_types=(kind,))):
            close(jax.jit(simulated)(jax.device_put(STARTS, P("firms"))).value, plain, 1e-12)
            with pytest.raises(ValueError, match="leave devices out"):
                simulated(STARTS, devices=jax.devices()[:1])

    key, second = jax.random.key(1, impl="rbg"), jax.devices()[1]
    alone = simulated(jnp.asarray(STARTS[:3]), key, devices=[second]).value
    assert alone.devices() == {second}
    close(alone, simulated(STARTS[:3], key).value, 1e-12)


if __name__ == "__main__":
    main()
