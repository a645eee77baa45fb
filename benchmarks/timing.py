"""What the benchmarks share: a clock, and lines of results."""

import statistics
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median time of `work`, and its last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def show(label: str, value: float, unit: str = "s") -> None:
    print(f"{label:<62}{value:>10.3g} {unit}", flush=True)


def agree(label: str, gap: float, tolerance: float) -> None:
    """A time means nothing unless both sides got the same answer."""
    if not gap <= tolerance:
        raise SystemExit(f"{label}: the answers differ by {gap:.3g}")
    show(f"{label}, largest difference", gap, "")


def peak_megabytes() -> float:
    """Of this process, on Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1000
