"""What a process has used: CPU time, threads and peak memory."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


def use_one_thread() -> None:
    """In loaded libraries, later ones and R. Idle threads spin, which a CPU clock counts."""
    os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
    threadpool_limits(1)


def cpu_seconds(process: psutil.Process) -> float:
    """Of all its threads, and of the children that it has now."""
    total = 0.0
    for member in (process, *process.children()):
        with suppress(psutil.NoSuchProcess):
            total += sum(member.cpu_times()[:2])
    return total


def limit_growth(most_bytes: float) -> None:
    """Make allocations fail once this process has grown by so much, where the system allows it."""
    process = psutil.Process()
    if hasattr(process, "rlimit") and np.isfinite(most_bytes):
        soft, hard = process.rlimit(psutil.RLIMIT_AS)
        limit = process.memory_info().vms + int(most_bytes)
        if soft == psutil.RLIM_INFINITY or limit < soft:
            process.rlimit(psutil.RLIMIT_AS, (limit, hard))


def reset_peak() -> None:
    """Forget this process's high-water mark, where the system allows it."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_bytes(process: psutil.Process) -> float:
    """The high-water mark of resident memory; NaN where the system does not keep one."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024.0 * int(line.split()[1])
    return float(getattr(process.memory_info(), "peak_wset", np.nan))
