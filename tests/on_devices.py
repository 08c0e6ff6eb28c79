"""Prints the results of a few simulations on a given number of CPU devices, or on two "hosts" of two devices each.

The hosts listen on every interface, so they must be started in a network namespace of their own.
"""

import functools
import json
import socket
import struct
import subprocess
import sys

import jax
import numpy as np

import omega_jax as oj


@functools.cache
def results():
    key = jax.random.key(5)

    def estimate(drift):
        return oj.mc.probability(oj.Brownian(drift, 2), oj.Ruin(), 1, horizon=3, key=key, paths=10_001)

    claims = oj.CompoundPoisson(1.2, 1, oj.sizes.Exponential(1))
    book = {"exposure": 1, "correlation": 0.3, "horizon": 1, "key": key, "paths": 256, "steps": 8}
    values = [
        list(estimate(np.linspace(0, 1, 35))),
        [*estimate(1.0), *oj.mc.grad(estimate)(1.0)],
        oj.mc.outcomes(claims, oj.Ruin(), [1, 2], horizon=10, key=key, paths=101).surplus,
        list(oj.mc.portfolio_loss(oj.Brownian(0, 1), oj.Ruin(), [1, 2], **book).mean()),
    ]
    return [np.asarray(value).tolist() for value in values]


def start_hosts():
    import fcntl

    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == []
    set_flags, up = 0x8914, 1
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sh22x", b"lo", up))
    socket.sethostname("localhost")
    hosts = [
        subprocess.Popen([sys.executable, __file__, "2", str(rank)], stdout=subprocess.PIPE, text=True)
        for rank in range(2)
    ]
    first, second = (host.communicate()[0].splitlines()[-1] for host in hosts)
    assert first == second
    print(first)


def main(devices, rank=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    if rank is not None:
        address = "127.0.0.1:7531"
        jax.distributed.initialize(
            address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
        assert jax.device_count() == 2 * devices
    print(json.dumps(results()))


if __name__ == "__main__":
    start_hosts() if sys.argv[1] == "hosts" else main(*map(int, sys.argv[1:]))
