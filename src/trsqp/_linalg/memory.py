"""Refuse a dense matrix that cannot fit, before asking for it."""

import os
from functools import cache
from pathlib import Path

COPIES = 4  # a matrix at two points, its scaled form and a factor are alive at once
ASSUMED_BYTES = 16 * 2**30  # where the system does not say


@cache
def _installed_bytes() -> int:
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return ASSUMED_BYTES
    try:
        return min(installed, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # not in a container, or in one without a limit
        return installed


def require_room(what: str, shape: tuple[int, int], cure: str, itemsize: int = 8) -> None:
    needed = COPIES * shape[0] * shape[1] * itemsize
    if needed > _installed_bytes():
        raise MemoryError(
            f"{what} would be a dense {shape[0]:,} × {shape[1]:,} matrix, which needs about "
            f"{needed / 2**30:,.0f} GiB with its working copies; this machine has "
            f"{_installed_bytes() / 2**30:,.0f} GiB. {cure}"
        )
