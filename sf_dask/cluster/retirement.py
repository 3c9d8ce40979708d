"""How a worker leaves before its wall time. Dask's own `--lifetime` would drop the tasks that it is running."""

import asyncio

from distributed import Worker

from sf_dask.internals import or_else

_LEAST_MARGIN_SECONDS = 300


def margin_seconds(limit: float, batch_seconds: float) -> float:
    """How long before the wall time a worker takes no more tasks. A task may run well over its estimate."""
    return min(max(_LEAST_MARGIN_SECONDS, 3 * batch_seconds), limit / 3)


async def retire(dask_worker: Worker) -> None:
    """Finish the tasks in hand, pass their results to other workers, and end."""
    with or_else("a worker that retires leaves its tasks for others to redo"):
        from distributed import Status

        if dask_worker.status.name != "running":
            return
        dask_worker.status = Status.paused
        while dask_worker.state.executing:
            await asyncio.sleep(0.2)
    await asyncio.sleep(1)  # if this is the last worker, the client must fetch its results first
    await dask_worker.close_gracefully(restart=False, reason="retired")
