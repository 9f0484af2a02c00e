"""Run tasks on whichever scheduler is active, with a progress line."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mest._progress import Progress, reporting

if TYPE_CHECKING:
    from dask.dataframe import DataFrame as DaskFrame
    from dask.delayed import Delayed
    from distributed import Client
else:  # Dask is optional
    DaskFrame = Delayed = Client = object


class Failure:
    """An exception as a value, to be raised once on the client and not logged by workers."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def guarded(func: Callable[..., object], *args: object) -> object:
    failed = [
        a
        for arg in args
        for a in (arg if isinstance(arg, list) else [arg])
        if isinstance(a, Failure)
    ]
    if failed:
        return failed[0]
    try:
        with np.errstate(all="ignore"):
            return func(*args)
    except MemoryError:
        raise
    except Exception as error:
        return Failure(error)


def task(func: Callable[..., object], *args: object) -> Delayed:
    import dask

    return dask.delayed(guarded, pure=False)(func, *args)


def active_client() -> Client | None:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def run(tasks: list[Delayed]) -> list[Any]:
    """The results of tasks, in order."""
    with reporting() as progress:
        progress.passes += 1
        progress.doing = f"pass {progress.passes} over the partitions"
        client = active_client()
        results = (
            _run_locally(tasks, progress) if client is None else _run_on(client, tasks, progress)
        )
        progress.show(1.0)
    for result in results:
        if isinstance(result, Failure):
            raise result.error
    return results


def _run_locally(tasks: list[Delayed], progress: Progress) -> list[object]:
    import dask

    def after_task(key: str, result: object, graph: object, state: dict, worker: int) -> None:
        left = sum(len(state[name]) for name in ("ready", "waiting", "running"))
        progress.show(min(len(state["finished"]) / (len(state["finished"]) + left), 0.99))

    return list(dask.compute(*tasks, callbacks=[(None, None, None, after_task, None)]))


def _run_on(client: Client, tasks: list[Delayed], progress: Progress) -> list[object]:
    from distributed import as_completed

    futures = client.compute(tasks)
    for done, _ in enumerate(as_completed(futures, loop=client.loop)):
        progress.show(done / len(futures))
    return client.gather(futures)
