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
WORKER_SECONDS = 30  # that a cluster may be without workers

_jobs: ContextVar[int] = ContextVar("jobs", default=1)
_client: ContextVar[Any] = ContextVar("client", default=None)
_busy: ContextVar[bool] = ContextVar("busy", default=False)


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

    Example:
        >>> with bioecon.parallel(jobs=2):
        ...     bioecon.load("log-utility").optimize([0.05, 0.1], horizon=5).passed
        True
    """
    if jobs != -1:
        limits.count("`jobs`", jobs, limits.JOBS)
    with ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        stack.callback(_client.reset, _client.set(client))
        stack.callback(_jobs.reset, _jobs.set(jobs))
        yield


def _connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise InputError("`scheduler` needs Dask: install bioecon's `cluster` extra.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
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
    """`function(*task)` for each task, in order."""
    results: Iterable[T]
    if _busy.get() or len(tasks) < 2 or (_jobs.get() == 1 and _client.get() is None):
        results = (_alone(function, task) for task in tasks)
    elif _client.get() is not None:
        results = _on_cluster(function, tasks)
    else:
        results = _on_cores(function, tasks)
    return progress(results, len(tasks), label) if len(tasks) > 1 else iter(results)


def _alone(function: Callable[..., T], task: tuple) -> T:
    token = _busy.set(True)
    try:
        return function(*task)
    finally:
        _busy.reset(token)


def _on_cores(function: Callable[..., T], tasks: Sequence[tuple]) -> Iterator[T]:
    from joblib import Parallel, delayed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # it counts the tasks that Ctrl-C drops
        pool = Parallel(n_jobs=_jobs.get(), return_as="generator", initializer=_ignore_interrupts)
        try:
            yield from pool(delayed(_alone)(function, task) for task in tasks)
        except BrokenExecutor:
            raise SolveError(
                "a worker was killed, perhaps for lack of memory. Use fewer `jobs`."
            ) from None


def _ignore_interrupts() -> None:
    """Leave Ctrl-C to the parent process, which stops its workers."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _on_cluster(function: Callable[..., T], tasks: Sequence[tuple]) -> Iterator[T]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    client = _client.get()
    futures = []
    try:
        futures += [client.submit(partial(_alone, function, task), pure=False) for task in tasks]
        while futures:
            yield _awaited(client, futures.pop(0))
    except KilledWorker:
        raise SolveError("the cluster's workers keep dying. Give them more memory.") from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise SolveError(
            "the Dask scheduler was lost. Start it again, or drop `scheduler`."
        ) from None
    finally:
        if client.status == "running":
            client.cancel(futures)


def _awaited(client: "Client", future: "Future") -> Any:
    """Dask would wait for ever for a cluster that has lost all its workers."""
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
    """The position and length of each block of at most `size` among `count` things."""
    return [(k, min(size, count - first)) for k, first in enumerate(range(0, count, size))]
