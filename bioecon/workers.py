"""Spreading independent tasks over cores or a Dask cluster, with a progress bar.

Callers cut their work into tasks whose size and seeds do not depend on the number of workers,
so neither do the results.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from bioecon import limits
from bioecon.display import doing as doing
from bioecon.display import progress as progress
from bioecon.errors import InputError, SolveError, quote

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
CONNECT_SECONDS = 10  # that a scheduler has to answer
WORKER_SECONDS = 30  # that a cluster may be without workers

# What `parallel` has set: the number of cores, and the client of any Dask cluster.
_jobs: ContextVar[int] = ContextVar("jobs", default=1)
_client: ContextVar[Any] = ContextVar("client", default=None)
# Work inside a task is not spread again.
_is_in_task: ContextVar[bool] = ContextVar("is_in_task", default=False)


@contextmanager
def parallel(jobs: int = 1, scheduler: str | None = None) -> Iterator[None]:
    """Spread the sweeps, bootstraps and replicates inside a `with` block. Results do not change.

    Args:
        jobs: Cores to use; -1 for all.
        scheduler: The address of a Dask scheduler, to use its cluster instead.

    Returns:
        A context manager.

    Raises:
        InputError: `jobs` is out of range, or the scheduler does not answer or has no workers.

    Examples:
        >>> with bioecon.parallel(jobs=2):
        ...     bioecon.load("log-utility").optimize([0.05, 0.1], horizon=5).passed
        True
    """
    if jobs != -1:
        limits.count("`jobs`", jobs, limits.JOBS)
    with ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        client_token = _client.set(client)
        stack.callback(_client.reset, client_token)
        jobs_token = _jobs.set(jobs)
        stack.callback(_jobs.reset, jobs_token)
        yield


def _connect(address: str) -> "Client":
    """Return a client of the Dask scheduler at `address`, once its cluster has a worker."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("`scheduler` needs Dask: install bioecon's `cluster` extra.") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {quote(address)}. Start one with `dask scheduler` "
            "and give the address that it prints."
        ) from None
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        client.close()
        raise InputError("the scheduler has no workers. Start one with `dask worker`.") from None
    return client


def spread(function: Callable[..., T], tasks: Sequence[tuple], label: str) -> Iterator[T]:
    """Return an iterator over `function(*task)` for each task, in order.

    The tasks run on the cores or the cluster of the enclosing `parallel`, or else one by one in
    this process. If there are several, they have a progress bar with this `label`.
    """
    results: Iterable[T]
    has_workers = _jobs.get() != 1 or _client.get() is not None
    if _is_in_task.get() or len(tasks) < 2 or not has_workers:
        results = (_run_task(function, task) for task in tasks)
    elif _client.get() is not None:
        results = _on_cluster(function, tasks)
    else:
        results = _on_cores(function, tasks)
    return progress(results, len(tasks), label) if len(tasks) > 1 else iter(results)


def _run_task(function: Callable[..., T], task: tuple) -> T:
    """Return `function(*task)`, during which any call of `spread` stays in this process."""
    token = _is_in_task.set(True)
    try:
        return function(*task)
    finally:
        _is_in_task.reset(token)


def _on_cores(function: Callable[..., T], tasks: Sequence[tuple]) -> Iterator[T]:
    """Yield the results in order, from joblib's pool of worker processes."""
    from joblib import Parallel, delayed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # it counts the tasks that Ctrl-C drops
        pool = Parallel(n_jobs=_jobs.get(), return_as="generator", initializer=_ignore_interrupts)
        try:
            yield from pool(delayed(_run_task)(function, task) for task in tasks)
        except BrokenExecutor:
            raise SolveError(
                "a worker was killed, perhaps for lack of memory. Use fewer `jobs`."
            ) from None


def _ignore_interrupts() -> None:
    """Leave Ctrl-C to the parent process, which stops its workers."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _on_cluster(function: Callable[..., T], tasks: Sequence[tuple]) -> Iterator[T]:
    """Yield the results in order, from the Dask cluster. If that stops early, cancel the rest."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    client = _client.get()
    futures = []
    try:
        futures += [client.submit(partial(_run_task, function, task), pure=False) for task in tasks]
        while futures:
            yield _wait_for(client, futures.pop(0))
    except KilledWorker:
        raise SolveError("the cluster's workers keep dying. Give them more memory.") from None
    except Exception as error:
        is_cut_off = isinstance(error, CancelledError | CommClosedError)
        if client.status == "running" and not is_cut_off:
            raise  # the error is the task's own
        raise SolveError(
            "the Dask scheduler was lost. Start it again, or drop `scheduler`."
        ) from None
    finally:
        if client.status == "running":
            client.cancel(futures)


def _wait_for(client: "Client", future: "Future") -> Any:
    """Return the result of `future`, or raise an error if the cluster has lost all its workers.

    Dask itself would wait for ever for such a cluster.
    """
    while True:
        with suppress(TimeoutError):
            return future.result(timeout=WORKER_SECONDS)
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise SolveError(
                "the cluster has no workers left. Start one with `dask worker`."
            ) from None


def blocks_of(count: int, size: int) -> list[tuple[int, int]]:
    """Split `count` things into blocks of at most `size`. Return each one's number and length."""
    return [(k, min(size, count - first)) for k, first in enumerate(range(0, count, size))]
