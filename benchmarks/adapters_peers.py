"""Other solvers on the adapters' problems. Each entry of `PEERS` prepares a run to be timed."""

import functools
import time

import jax
import numpy as np
import torch
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator

import trsqp
import trsqp_jax

TIME_LIMIT = 10.0


def _trust_constr(x0, f, gradient, hessian, c, jacobian, c_hessian):
    deadline = time.perf_counter() + TIME_LIMIT
    result = optimize.minimize(
        f,
        x0,
        method="trust-constr",
        jac=gradient,
        hess=hessian,
        constraints=optimize.NonlinearConstraint(c, 0, 0, jac=jacobian, hess=c_hessian),
        callback=lambda x, state: time.perf_counter() > deadline,
    )
    return result.fun, result.success


def trust_constr(adapter, arguments):
    """With the framework's own grad, jacrev and Hessian products, compiled in JAX."""
    x0, args = arguments["x0"], arguments["args"]
    transforms, finish = (jax, jax.jit) if adapter is trsqp_jax else (torch.func, _on_tensors)

    def f(x, *args):
        return arguments["fun"](x.reshape(x0.shape), *args)

    def c(x, *args):
        return arguments["constraints"](x.reshape(x0.shape), *args)

    def f_product(x, v, *args):
        return transforms.grad(lambda x: transforms.grad(f)(x, *args) @ v)(x)

    def c_product(x, y, v, *args):
        return transforms.grad(lambda x: transforms.grad(lambda x: y @ c(x, *args))(x) @ v)(x)

    def on_numpy(function):
        finished = finish(function)
        return lambda *vectors: np.asarray(finished(*vectors, *args))

    def operator(product):
        product, n = on_numpy(product), np.prod(x0.shape)
        return lambda *at: LinearOperator((n, n), functools.partial(product, *at), dtype=float)

    objective = on_numpy(f), on_numpy(transforms.grad(f)), operator(f_product)
    constraints = on_numpy(c), on_numpy(transforms.jacrev(c)), operator(c_product)
    return functools.partial(_trust_constr, np.asarray(x0).ravel(), *objective, *constraints)


def _on_tensors(function):
    return lambda *arrays: function(*(torch.as_tensor(a, dtype=torch.float64) for a in arrays))


def _paired(first, second):
    """An adapter computes two things at once. A peer gets both for one call, in any order."""

    @functools.lru_cache(maxsize=2)
    def both(key):
        x = np.frombuffer(key).copy()
        return first(x), second(x)

    return lambda x: both(x.tobytes())[0], lambda x: both(x.tobytes())[1]


def trust_constr_on_problem(adapter, arguments):
    """With the adapter's own derivatives: sparse where it finds them so, and one fused Hessian."""
    problem = adapter.Problem(**arguments)
    f, c = _paired(problem.objective, problem.constraints)
    gradient, jacobian = _paired(problem.gradient, problem.jacobian)
    zero = sparse.csr_array((problem.x0.size,) * 2)

    def hessian(x, multipliers):
        matrix = problem.hessian(x, multipliers)
        if isinstance(matrix, trsqp.Operator):
            return LinearOperator(matrix.shape, matrix.matvec, dtype=float)
        return matrix

    return lambda: _trust_constr(problem.x0, f, gradient, lambda x: zero, c, jacobian, hessian)


def ipax_on_problem(adapter, arguments):
    """With the adapter's first derivatives, and its own default: a limited-memory Hessian."""
    import ipax

    problem = adapter.Problem(**arguments)
    f, c = _paired(problem.objective, problem.constraints)
    gradient, jacobian = _paired(problem.gradient, problem.jacobian)

    def wrapped(x):
        if not sparse.issparse(matrix := jacobian(x)):
            return matrix
        return ipax.CSROperator(matrix.indptr, matrix.indices, matrix.data, matrix.shape)

    def run():
        stated = ipax.FunctionProblem(
            problem.x0.size, f, gradient=gradient, eq_constraints=c, eq_jacobian=wrapped
        )
        result = ipax.solve(stated, problem.x0.copy(), options=ipax.Options(max_time=TIME_LIMIT))
        return float(result.objective), result.success

    return run


PEERS = {
    "trust-constr": trust_constr,
    "trust-constr on `Problem`": trust_constr_on_problem,
    "ipax on `Problem`": ipax_on_problem,
}
