"""Read a model, in the forms that `casadi.nlpsol` takes."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca


def read_model(nlp: Any) -> ca.Function:
    """As a function from (x, p) to (f, g)."""
    if isinstance(nlp, ca.Function) and (nlp.n_in(), nlp.n_out()) == (2, 2):
        return nlp
    if isinstance(nlp, ca.NlpBuilder):
        nlp = {"x": ca.vcat(nlp.x), "f": nlp.f, "g": ca.vcat(nlp.g)}
    if not isinstance(nlp, Mapping):
        cure = ". Leave out the solver's name" if isinstance(nlp, str) else ""
        raise TypeError(
            f"nlp is {nlp!r}; it must be a dict of x, p, f and g, or a Function from (x, p) to "
            f"(f, g){cure}"
        )
    if "x" not in nlp or not set(nlp) <= set("xpfg"):
        raise ValueError(f"nlp has the keys {list(nlp)}; it needs x, and may have p, f and g")
    return ca.Function("nlp", dict(nlp), ["x", "p"], ["f", "g"])


class Expressions(NamedTuple):
    """A model in SX or MX symbols. f is a number and g a column, both dense."""

    x: Any
    p: Any
    f: Any
    g: Any

    @classmethod
    def of(cls, model: ca.Function, callees: Iterable[ca.Function]) -> "Expressions":
        """`callees` are further functions that must take the symbols."""
        is_sx = all(function.is_a("SXFunction") for function in (model, *callees))
        inputs: list[Any] = model.sx_in() if is_sx else model.mx_in()
        x, p = inputs
        if x.numel() and not (x.is_dense() and x.is_vector()):
            raise ValueError(
                f"x is {x.dim(True)}; it must be a dense vector, such as casadi.vec(x)"
            )
        f, g = model.call(inputs, is_sx or model.is_a("MXFunction"), False)
        if f.numel() > 1:
            raise ValueError(f"f is {f.dim()}; it must be one number. Sum or average it.")
        if g.numel() and not g.is_vector():
            raise ValueError(f"g is {g.dim()}; it must be a vector, such as casadi.vec(g)")
        return cls(x, p, ca.densify(f) if f.numel() else type(x)(0), ca.densify(ca.vec(g)))
