"""What both of Pyomo's interfaces tell of the installed solver."""

import os
import shutil
import sysconfig
from functools import cache
from importlib import metadata


@cache
def version() -> tuple[int, ...]:
    return tuple(int(part) for part in metadata.version("trsqp").split(".")[:3])


def executable() -> str | None:
    """The path of the `trsqp` command: this Python's own, even if that is not on the PATH."""
    folders = [sysconfig.get_path("scripts"), *os.get_exec_path()]
    return shutil.which("trsqp", path=os.pathsep.join(folders))
