"""One iteration of every member: judge the point, try a step, then move or shrink the region."""

import math

from trsqp._arrays import Array, clip, epsilon, is_single, namespace
from trsqp._status import Status
from trsqp._lockstep.attempt import Merit, attempt
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.model import Curvature, Model, Rows
from trsqp._lockstep.newton import Newton
from trsqp._lockstep.scales import P
from trsqp._lockstep.start import gradient_unit, row_weights
from trsqp._lockstep.state import RUNNING, Controls, Counts, State
from trsqp._lockstep.step import composite_step
from trsqp._lockstep.vectors import *
from trsqp._lockstep.verdict import judge
from trsqp._options import Options
from trsqp import _rules as rules
from trsqp._rules import choose, larger, smaller


def advance(options: Options, members: Members, interior: Interior, state: State) -> State:
    point, controls, counts, duals, scales = state.point, state.controls, state.counts, state.duals, state.scales
    xp, x, eps = namespace(point.w), point.x, epsilon(point.w)
    n = x.shape[1]
    gradient, jacobian = members.derivatives(x)
    excess = point.c - clip(point.c, interior.lower[:, n:], interior.upper[:, n:])
    weights = row_weights(jacobian, scales, excess, state.weights)
    unit = gradient_unit(gradient, scales, controls.curvature)
    gaps = interior.gaps(point.w)
    stiffness = xp.sum(duals / gaps, axis=1)
    units = xp.concat([scales, P("SU", 10) / weights], axis=1)
    stretch = units / xp.sqrt(1 + units * (units * stiffness / unit[:, None]))
    stretch = xp.where(interior.is_movable, stretch, 0.0)
    dx, ds = stretch[:, :n], stretch[:, n:]
    rows = Rows.of(members, weights[..., None] * jacobian * dx[:, None, :], weights * ds)
    padded = xp.concat([gradient, 0 * point.c], axis=1)
    dual_gradient = stretch * (padded - duals[:, 0, :] + duals[:, 1, :])
    y = rows.multipliers(members, dual_gradient)
    stationarity = dual_gradient + rows.transposed_times(y)
    if P("YREF", 1):
        dy = rows.multipliers(members, stationarity)
        y, stationarity = y + dy, stationarity + rows.transposed_times(dy)
    residual = weights * (point.c - point.slacks)
    verdict = judge(options, interior, x, point.c, gradient, jacobian, weights * y, scales, weights, unit)
    hessian = members.hessian(x, verdict.multipliers)
    passes = verdict.error <= 1

    barrier = controls.barrier
    error = larger(max_norm(stationarity), unit * max_norm(residual))
    complementarity = max_norm(max_norm(xp.where(interior.is_limited, duals * gaps, 0.0)))
    least = (1e-6 if is_single(x) else 1e-9) * smaller(unit, larger(max_norm(gradient), 1.0))
    insists = counts.idle > 0
    for _ in range(int(P("LOW", 3))):
        falls = (barrier > 1.5 * least) & (insists | rules.is_centred(error, complementarity, barrier, int(P("ENT", 0)) or point.w.shape[1]))
        barrier, insists = choose(falls, rules.next_barrier(barrier, unit, least), barrier), insists & False
    forces = barrier[:, None, None] / gaps
    block = dx[..., None] * hessian * dx[:, None, :]
    size = larger(max_norm(max_norm(block)), unit * P("SZ", 1))
    curvature = Curvature(plus_diagonal(block, dx * dx * stiffness[:, :n] + xp.where(dx > 0, 0.0, size[:, None])), ds * ds * stiffness[:, n:])
    room = P("TAU", 0.99) * gaps / stretch[:, None, :]
    if P("TAUAD", 1):
        room = larger(1 - barrier / unit, P("TAU", 0.99))[:, None, None] * gaps / stretch[:, None, :]
    model = Model(rows, curvature, stretch * (padded - forces[:, 0, :] + forces[:, 1, :]), residual, y, (-room[:, 0, :], room[:, 1, :]))
    flat = (1e-3 if is_single(x) else 1e-6) * size
    newton = Newton.of(members, rows, curvature, size, choose(passes, flat, 0.0), controls.shift)
    is_minimum = passes & (newton.shift <= flat)
    is_stalled = counts.idle >= 5
    is_solved = is_minimum & ((verdict.error <= 1e-2) | (counts.polished >= 3) | is_stalled)
    is_lost = is_stalled | (counts.blocked >= 10) | ~(size < math.inf) | ~(verdict.error < math.inf)
    status = xp.where(counts.nit >= options.max_iterations, int(Status.ITERATION_LIMIT), state.status)
    status = xp.where(is_lost, int(Status.STALLED), status)
    status = xp.where(is_solved | (is_minimum & (status != RUNNING)), int(Status.SUCCESS), status)

    floor = rules.penalty_floor(norm(y), unit)
    step = composite_step(members, model, newton, controls.radius, controls.normal_share, larger(controls.penalty, floor))
    penalty = rules.next_penalty(controls.penalty, step.change, step.progress, floor)
    violation = norm(residual)
    predicted = penalty * step.progress - step.change
    terms = abs(point.f) + penalty * (violation + max_norm(weights * (times(abs(jacobian), abs(x)) + abs(point.c))))
    noise = rules.ROUND_OFF * eps * terms
    length = norm(step.p)
    is_wanted = (status == RUNNING) & (length < math.inf) & (predicted + noise > 0)
    merit = Merit(interior, point, gaps, stretch, weights, barrier, penalty, noise)
    tried = attempt(members, merit, model, step, is_wanted, options.corrections)
    ratio = rules.ratio_of(tried.reduction, predicted, noise)
    accepted = ratio >= rules.ACCEPTED
    is_slight = ~(predicted > noise)

    change = stretch * step.aim
    newton_duals = (barrier[:, None, None] - duals * xp.stack([change, -change], axis=1)) / gaps
    central = barrier[:, None, None] / interior.gaps(tried.point.w)
    moved = xp.where(newton_duals > 0, newton_duals, xp.minimum(duals, central))
    moved = clip(moved, central / 1e10, central * 1e10)
    duals = select(accepted, moved, select(is_slight, forces, duals))
    radius = rules.next_radius(controls.radius, length, ratio)
    radius = choose((ratio > 0.9), larger(radius, P("EXP", 3) * length), radius)
    radius = choose(is_slight & ~accepted, controls.radius, radius)
    is_free = (step.progress >= 0.05 * violation) | (max_norm(residual) <= (1e-4 if is_single(x) else 1e-6))
    idle = xp.where(is_slight | ~(radius > eps), counts.idle + 1, xp.where(accepted, 0, counts.idle))
    idle = xp.where(barrier < controls.barrier, 0, idle)
    if P("DBG", 0):
        i = int(P("DBG", 0)) - 1
        print(" ".join(f"{k} {float(v[i]):.2g}" for k, v in dict(f=point.f, viol=violation, err=verdict.error, mu=barrier / unit, unit=unit, rad=controls.radius, len=length, aim=norm(step.aim), prog=step.progress, ratio=ratio, shift=newton.shift / size, pen=penalty, ev=tried.evaluations).items()))
    return State(
        status,
        select(accepted, tried.point, point),
        duals,
        verdict.multipliers,
        scales,
        weights,
        Controls(
            radius,
            rules.next_normal_share(controls.normal_share, is_wanted & (tried.reduction == -math.inf)),
            choose(accepted, penalty, controls.penalty),
            barrier,
            choose(newton.shift > 0, newton.shift, controls.shift),
            max_norm(diagonal(hessian) * scales * scales),
        ),
        Counts(
            counts.nit + (status == RUNNING),
            counts.nfev + tried.evaluations,
            idle,
            xp.where(accepted, xp.where(is_free, 0, counts.blocked + 1), counts.blocked),
            counts.polished + is_minimum,
        ),
    )
