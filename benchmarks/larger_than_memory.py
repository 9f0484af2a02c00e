"""Fits on more data than the workers can hold: python benchmarks/larger_than_memory.py [rows]"""

import sys
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import statsmodels.api as sm
from distributed import Client, LocalCluster
from measuring import machine
from scipy.special import expit

import mest

ROWS_A_FILE, COVARIATES, WORKER_MEGABYTES = 500_000, 9, 1500
MOST_RATIO = 2.5
TERMS = " + ".join(f"x{j}" for j in range(COVARIATES))


def write(folder, rows):
    for i in range(rows // ROWS_A_FILE):
        rng = np.random.default_rng(i)
        x = rng.normal(size=(ROWS_A_FILE, COVARIATES))
        z = 1.0 * (rng.random(ROWS_A_FILE) < expit(0.3 * x[:, 0] - 0.3 * x[:, 1]))
        y = 2 * z + x.sum(axis=1) / 2 + rng.normal(size=ROWS_A_FILE)
        pd.DataFrame(x).add_prefix("x").assign(z=z, y=y).to_parquet(folder / f"{i:04}.parquet")


def watched(func, workers):
    """The result, the seconds, and the peak resident megabytes of the workers and of the client."""
    peaks, done = [0.0, 0.0], threading.Event()

    def watch():
        while not done.wait(0.05):
            for i, processes in enumerate((workers, [psutil.Process()])):
                peaks[i] = max(peaks[i], sum(p.memory_info().rss for p in processes) / 1e6)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = func()
    done.set()
    return result, time.perf_counter() - start, peaks


def main(rows):
    print(machine("numpy", "pandas", "dask"))
    with tempfile.TemporaryDirectory() as name:
        write(Path(name), rows)
        size = sum(file.stat().st_size for file in Path(name).iterdir()) / 1e6
        print(f"{rows:,} rows, {size:,.0f} MB of Parquet, two workers of {WORKER_MEGABYTES:,} MB\n")
        print("| Fit | Time | Workers' peak | Client's peak | Truth | Estimate (standard error) |")
        print("| --- | --- | --- | --- | --- | --- |")
        options = {
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "memory_limit": WORKER_MEGABYTES * 1e6,
        }
        with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
            workers = [psutil.Process(nanny.pid) for nanny in cluster.workers.values()]
            data = dd.read_parquet(name)
            binomial, times = sm.families.Binomial(), []
            for label, build, parameter, truth in [
                (
                    "`GLM`",
                    lambda: mest.GLM.from_formula(f"z ~ {TERMS}", data, family=binomial),
                    "x0",
                    0.3,
                ),
                (
                    "`DoublyRobust`",
                    lambda: mest.DoublyRobust.from_formula(f"y ~ {TERMS}", f"z ~ {TERMS}", data),
                    "effect",
                    2,
                ),
            ]:
                results, seconds, (used, client) = watched(
                    lambda build=build: build().fit(), workers
                )
                times.append(seconds)
                estimate = f"{results.params[parameter]:.5f} ({results.bse[parameter]:.5f})"
                print(
                    f"| {label} | {seconds:.0f} s | {used:,.0f} MB | {client:,.0f} MB | {truth} | "
                    f"{estimate} |",
                    flush=True,
                )
        ratio = times[1] / times[0]
        print(
            f"\n`DoublyRobust` takes {ratio:.2f} times as long as `GLM`. "
            f"Target {MOST_RATIO}×: {'met' if ratio <= MOST_RATIO else 'MISSED'}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50_000_000)
