"""What the benchmarks share."""

import os
import platform
import resource
import sys
import time
from importlib import metadata
from pathlib import Path

import jax


def timed(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def best_time(function, rounds=3):
    return min(timed(function)[0] for _ in range(rounds))


def race(contenders, rounds=5):
    """The first time, the best time and the result of each function. They take turns, so that noise hits all alike."""
    firsts = {name: timed(function) for name, function in contenders.items()}
    times = [{name: timed(function)[0] for name, function in contenders.items()} for _ in range(rounds)]
    return {
        name: (first, min(row[name] for row in times), result) for name, (first, result) in firsts.items()
    }


def peak_memory():
    """Of the process so far, and of the first device if that has its own."""
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return f"{host / 1e6:,.0f} MB" + (f", and {device / 1e6:,.0f} MB on the device" if device else "")


def report_growth(run, size, unit):
    """Time `run(size)` and ten times that. It comes before any peer, so that the peak memory is ours."""
    times = []
    for count in (size, 10 * size):
        first, _ = timed(lambda count=count: run(count))
        times.append(best_time(lambda count=count: run(count), 1 if first > 20 else 3))
        print(
            f"{count:>12,} {unit}: {times[-1]:.3g} s, {first:.3g} s with compilation, peak memory {peak_memory()}"
        )
    print(f"Ten times the size takes {times[1] / times[0]:.1f} times as long")


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    chip = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    devices = ", ".join(device.device_kind for device in jax.devices())
    packages = ("omega-jax", "jax", "jaxlib", "numba", "diffrax", "scipy")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    return (
        f"{chip}, {os.cpu_count()} cores, JAX on: {devices}\nPython {platform.python_version()}, {versions}"
    )
