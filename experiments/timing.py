"""What the benchmarks share."""

import os
import platform
import time

import jax


def timed(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def race(contenders, rounds=5):
    """The first time, the best time and the result of each function. They take turns, so that noise hits all alike."""
    firsts = {name: timed(function) for name, function in contenders.items()}
    times = [{name: timed(function)[0] for name, function in contenders.items()} for _ in range(rounds)]
    return {
        name: (first, min(row[name] for row in times), result) for name, (first, result) in firsts.items()
    }


def machine():
    devices = ", ".join(device.device_kind for device in jax.devices())
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{platform.machine()}, {os.cpu_count()} cores, {versions} on {devices}"
