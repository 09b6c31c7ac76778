"""The memory limit, checked against an estimate before anything large is allocated."""

import os
from pathlib import Path

import psutil

from .errors import InputError

__all__ = ["MEMORY_VARIABLE", "require_memory"]

MEMORY_VARIABLE = "CALIB_TORCH_MEMORY_GB"
_DEFAULT_GB = 8.0
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that is estimated to need `size` bytes, if that is past the limit."""
    if size < 1e6:
        return
    limit, origin = _limit()
    if size > limit:
        needed = format(size / 1e9, ",.0f" if size >= 1e11 else ".3g")
        raise InputError(
            f"{what} needs about {needed} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB ({origin}). {remedy} To raise the limit, set the environment "
            f"variable {MEMORY_VARIABLE}, or memory_gb on the command line."
        )


def _limit() -> tuple[float, str]:
    """The limit in bytes, and where it comes from."""
    setting = os.environ.get(MEMORY_VARIABLE)
    if setting:
        try:
            gigabytes = float(setting)
        except ValueError:
            gigabytes = 0.0
        if not gigabytes > 0:
            raise InputError(f"{MEMORY_VARIABLE}={setting!r} must be a positive number of GB.")
        return gigabytes * 1e9, f"set by {MEMORY_VARIABLE}"
    limits = [(_DEFAULT_GB * 1e9, "the default")]
    limits.append((0.8 * psutil.virtual_memory().total, "80% of this machine's memory"))
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append((max(cap - taken, 0), "what is left under this process's ulimit"))
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append((0.8 * int(text), "80% of this container's memory"))
    return min(limits)
