"""Stand in for cyipopt inside packages that import it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType
from typing import Any

from trsqp_cyipopt._callbacks import CyIpoptEvaluationError
from trsqp_cyipopt._info import STATUS_MESSAGES
from trsqp_cyipopt._minimize import minimize_ipopt
from trsqp_cyipopt._problem import Problem

# cyipopt's modules. Packages test the versions for features, so they are those of the interface.
CONTENTS: dict[str, dict[str, Any]] = {
    "ipopt_wrapper": {
        "Problem": Problem,
        "STATUS_MESSAGES": STATUS_MESSAGES,
        "INF": 10**19,
        "IPOPT_VERSION": (3, 14, 19),
        "set_logging_level": lambda level=None: None,  # nothing is logged
    },
    "scipy_interface": {"minimize_ipopt": minimize_ipopt},
    "exceptions": {"CyIpoptEvaluationError": CyIpoptEvaluationError},
    "version": {"__version__": "1.7.0"},
}


@contextmanager
def replace_ipopt() -> Iterator[None]:
    """Inside the block, `import cyipopt` and `importlib.util.find_spec("cyipopt")` find trsqp's.

    That holds in all threads. A module keeps the cyipopt that it imported, whether before the
    block or inside it. So import a package such as opty inside.
    """
    before = _take_out()
    package = sys.modules["cyipopt"] = module_from_spec(
        ModuleSpec("cyipopt", None, is_package=True)
    )
    for name, contents in CONTENTS.items():
        module = module_from_spec(ModuleSpec(f"cyipopt.{name}", None))
        vars(module).update(contents)
        vars(package).update(contents, **{name: module})
        sys.modules[module.__name__] = module
    try:
        yield
    finally:
        _take_out()
        sys.modules.update(before)


def _take_out() -> dict[str, ModuleType]:
    names = [name for name in list(sys.modules) if name.partition(".")[0] == "cyipopt"]
    return {name: sys.modules.pop(name) for name in names}
