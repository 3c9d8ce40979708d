"""How much memory each worker may hold: what the user says, or else what the cluster gives."""

import importlib

from distributed import Client

from sf_dask.execution.memory import machine_bytes, machine_cores, own_budget
from sf_dask.paging import Budget
from sf_dask.settings import Config

_CLIENT_BYTES = 500_000_000


def local_workers(config: Config) -> int:
    """One a core, as far as the machine's memory goes."""
    each = max(config.worker_memory or 0, Budget().needed_bytes())
    return config.workers or max(min(machine_cores(), int((machine_bytes() - _CLIENT_BYTES) // each)), 1)


def _with_users_limit(given: Budget, config: Config) -> Budget:
    if config.worker_memory and (config.worker_memory <= given.n_bytes or not given.source):
        return Budget(config.worker_memory, given.n_threads, "--worker-memory")
    return given


def planned_budget(config: Config, has_client: bool = False) -> Budget:
    """What is known before any worker starts."""
    if has_client or config.scheduler:
        given = Budget()
    elif config.cluster.kind == "local":
        given = Budget(max(machine_bytes() - _CLIENT_BYTES, 1) / local_workers(config))
    else:
        given = importlib.import_module(f"sf_dask.cluster.{config.cluster.kind}").worker_budget(config)
    return _with_users_limit(given, config)


def workers_budget(config: Config, client: Client, planned: Budget) -> Budget:
    """The tightest of the workers that are there now. Those that join later apply their own limits too."""
    budgets = (Budget(*own) for own in client.run(own_budget, on_error="ignore").values())
    return min(
        [planned, *(_with_users_limit(own, config) for own in budgets)],
        key=lambda budget: budget.spare_bytes / budget.n_threads,
    )
