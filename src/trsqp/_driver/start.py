"""The first iterate, from a cold start or a warm one."""

import math
from typing import NamedTuple

from trsqp._arrays import Array, epsilon, max_norm
from trsqp._curvature import Curvature
from trsqp._driver import changes
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._driver.phases import Journal, Optimising, Progress
from trsqp._linalg.spectral import NULL_SPACE_COLUMNS
from trsqp._models.barrier import BarrierModel
from trsqp._models.interior import MARGIN, inside
from trsqp._models.model import Model, Setting
from trsqp._models.undefined import UndefinedModel
from trsqp._options import Options
from trsqp._problem.evaluator import Evaluator, Point
from trsqp._step.subproblem import Region

NEAR = 1e-6  # a cold start this near a bound counts as on it


class Experience(NamedTuple):
    """What a warm start takes from an earlier solve."""

    shape: tuple[int, ...]
    curvature: Curvature | None
    scale: float
    barrier: float = math.inf
    slacks: Array = None
    duals: Array = None

    @classmethod
    def of(cls, iterate: Iterate) -> "Experience":
        model = iterate.model
        curvature = iterate.curvature if model.has_objective else None
        common = tuple(model.point.jacobian.shape), curvature, iterate.journal.scale
        if isinstance(model, BarrierModel):
            return cls(*common, model.barrier, model.slacks, model.duals)
        return cls(*common)


def start(
    evaluator: Evaluator, options: Options, x: Array, experience: Experience | None
) -> tuple[Method, Iterate]:
    if options.hessian == "exact" and not evaluator.has_hessian:
        raise ValueError(
            "hessian='exact' needs a problem with a method hessian(x, multipliers); "
            "add one, or leave the option at 'auto'"
        )
    near = NEAR if experience is None or experience.duals is None else 0.0
    values = evaluator.values(inside(x, evaluator.bounds, near, MARGIN))
    point = evaluator.linearise(values, precise=False)
    shape = tuple(point.jacobian.shape)
    experience = experience or Experience(shape, None, 0.0)
    if experience.shape != shape:
        raise ValueError(
            f"warm_start has (constraints, variables) = {experience.shape}, but this problem has "
            f"{shape}; leave it out, and pass only a start"
        )
    method = Method(evaluator, options, Setting.of(evaluator))
    return method, _first_iterate(method, point, experience)


def _first_iterate(method: Method, point: Point, experience: Experience) -> Iterate:
    eps = epsilon(point.x)
    model = Model(method.setting, point, changes.fresh_weights(method, point))
    journal = Journal(
        lowest_fun=-(eps**-1.5) * max(1.0, abs(point.f)),
        farthest_x=10 / eps * point.size,
        first_weight=max_norm(model.weights),
        scale=min(1.0, max(point.gradient_size, experience.scale)),
    )
    iterate = Iterate(model, None, Optimising(), Progress(), Region(), journal)
    if not (point.is_finite and point.has_finite_derivatives):
        return iterate.on(UndefinedModel(method.setting, point, model.weights))
    if point.gradient_size == 0 and model.violation > 0 and method.rules.may_give_way:
        if point.c.shape[0] > point.x.shape[0] > NULL_SPACE_COLUMNS:
            # A large fit, whose rows the user has weighed. A second pass would cost too much.
            return changes.seek_least_violation(method, changes.restore(method, iterate), point)
        return changes.restore(method, iterate)
    return _warmed(changes.optimise(method, iterate, point), experience)


def _warmed(cold: Iterate, experience: Experience) -> Iterate:
    model, fresh, known = cold.model, cold.curvature, experience.curvature
    curvature = known if fresh and known and known.form == fresh.form else fresh
    slacks, duals = experience.slacks, experience.duals
    if isinstance(model, BarrierModel) and duals is not None and duals.shape == model.duals.shape:
        # Back at the earlier μ if the point is still a solution, and else as far as it is off.
        kkt = model.resumed(slacks, duals, experience.barrier).kkt
        error = max(kkt.optimality, model.unit * kkt.violation)
        model = model.resumed(
            slacks, duals, min(model.barrier, max(experience.barrier, error / 100))
        )
    return cold._replace(model=model, curvature=curvature)
