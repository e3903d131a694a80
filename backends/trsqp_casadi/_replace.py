"""Stand in for IPOPT inside packages that have its name written into them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import casadi as ca

from trsqp_casadi._nlpsol import nlpsol
from trsqp_casadi._opti import solve_with
from trsqp_casadi._opti_hooks import ipopt_options_of
from trsqp_casadi._options import read_options


@contextmanager
def replace_ipopt() -> Iterator[None]:
    """Inside the block, `nlpsol(name, "ipopt", ...)` and `Opti.solve` go to trsqp.

    That holds in all threads, for subclasses of `Opti`, and for modules that imported `nlpsol`
    earlier. CasADi's other solvers are left alone. A solver made inside stays trsqp's.
    """
    block = object()  # what an earlier block saw of a model may be out of date

    def make_solver(theirs: Callable[..., Any], *arguments: Any) -> Any:
        if arguments[1:2] != ("ipopt",):
            return theirs(*arguments)
        return nlpsol(arguments[0], *arguments[2:])

    def choose_solver(
        theirs: Callable[..., Any], opti: ca.Opti, name: str, casadis: Any = (), solvers: Any = ()
    ) -> None:
        casadis, solvers = dict(casadis), dict(solvers)
        theirs(opti, name, casadis, solvers)
        options = casadis | {name: solvers} if solvers else casadis
        vars(opti)["_trsqp_choice"] = block, options if name == "ipopt" else None

    def solve(theirs: Callable[..., Any], opti: ca.Opti, *, accepts_limit: bool = False) -> Any:
        if vars(opti).get("_trsqp_choice", [None])[0] is not block:
            vars(opti)["_trsqp_choice"] = block, ipopt_options_of(opti)
        if (options := vars(opti)["_trsqp_choice"][1]) is None:
            return theirs(opti)
        solution = solve_with(opti, read_options(options))
        stats = solution.stats()
        is_limited = stats["unified_return_status"] == "SOLVER_RET_LIMITED"
        if not (stats["success"] or (accepts_limit and is_limited)):
            raise RuntimeError(
                f"Solver failed, and return_status is '{stats['return_status']}': "
                f"{stats['message']} opti.debug.value reads the last point."
            )
        return solution

    with ExitStack() as stack:
        # Every alias of casadi.nlpsol looks up the extension module's at each call.
        _wrap(stack, vars(ca.casadi)["_casadi"], "nlpsol", make_solver)
        _wrap(stack, ca.Opti, "solver", choose_solver)
        _wrap(stack, ca.Opti, "solve", solve)
        _wrap(stack, ca.Opti, "solve_limited", solve, accepts_limit=True)
        yield


def _wrap(stack: ExitStack, owner: Any, name: str, ours: Callable[..., Any], **more: Any) -> None:
    theirs = getattr(owner, name)
    stack.callback(setattr, owner, name, theirs)
    setattr(owner, name, lambda *arguments: ours(theirs, *arguments, **more))
