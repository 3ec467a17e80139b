"""Refuse a computation that cannot fit in this machine's memory."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from gbfilter.graph.flat import operation_results


def capacity() -> float:
    """The bytes that this process could have at best; infinite if the system does not say."""
    limits = [_machine_capacity()]
    with suppress(ImportError):  # Windows has none
        import resource

        limits += [resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


@cache
def _machine_capacity() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # a container's share
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_horizon(steps: int, numbers: int) -> None:
    """Raise unless this many numbers for each of the `steps` ahead fit in memory."""
    if (need := 8 * int(steps) * numbers) > capacity():
        raise ValueError(
            f"A forecast of {steps:,} steps needs at least {need / 1e9:,.1f} GB of memory, and "
            f"this process can have {capacity() / 1e9:,.1f} GB. Ask for fewer `steps`."
        )


def check_traced(jaxpr: Any) -> None:
    """Before compiling, raise if the results of any one operation do not fit in memory."""
    check_arrays(max(operation_results(jaxpr), key=_bytes, default=[]))


def check_arrays(types: Any) -> None:
    """Raise unless arrays of these types fit in memory together."""
    if (need := _bytes(types)) > capacity():
        shape = max(types, key=lambda x: _bytes([x])).shape
        _raise_out_of_memory(need, f", most of it in arrays like one of shape {shape}")


def check_compiled(executable: Any) -> None:
    """Before running, raise if the arguments, outputs and temporaries do not fit in memory."""
    if (plan := executable.memory_analysis()) is not None:
        need = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
        if need > capacity():
            _raise_out_of_memory(need, "")


def _bytes(types: Any) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in types if hasattr(x, "dtype"))


def _raise_out_of_memory(need: float, detail: str) -> None:
    raise ValueError(
        f"This needs at least {need / 1e9:,.1f} GB of memory{detail}, and this process can have "
        f"{capacity() / 1e9:,.1f} GB. For a long series, record less with `keep=`, use `run` and "
        "not `smooth`, or go in pieces with `resume`. For a large state, use fewer particles or "
        "draws, or a solver with no covariance, such as gb.LETKF or gb.MeanField."
    )
