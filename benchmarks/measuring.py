"""Time and memory of one call, and a description of the machine."""

import gc
import importlib.metadata
import os
import platform
import time
import tracemalloc
from pathlib import Path


def in_turns(funcs, calls=1, budget=6.0, most=25):
    """For each function its best time a call, and its result. Each stops after `budget` seconds."""
    best, spent, results = [float("inf")] * len(funcs), [0.0] * len(funcs), [None] * len(funcs)
    for _ in range(most):
        for i, func in enumerate(funcs):
            if spent[i] < budget:
                gc.collect()
                start = time.perf_counter()
                for _ in range(calls):
                    results[i] = func()
                elapsed = time.perf_counter() - start
                best[i], spent[i] = min(best[i], elapsed / calls), spent[i] + elapsed
    return list(zip(best, results))


def seconds(func, most=7):
    return in_turns([func], most=most)[0]


def peak_megabytes(func):
    """The most that Python and NumPy held during a call, beyond what they held before it."""
    gc.collect()
    tracemalloc.start()
    func()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def machine(*packages):
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    processor = names[0] if names else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}"
