import pyomo.environ as pe
import pytest


def blend(sense=pe.minimize):
    """Each kind of limit is active. The optimum is x = (4, 1, 3, 2, 1), at a cost of 62."""
    m = pe.ConcreteModel()
    m.x = pe.Var(range(5), initialize=1.5)
    m.x[0].setlb(4), m.x[1].setub(1)
    m.need = pe.Param(initialize=5, mutable=True)
    m.fee = pe.Var(initialize=7)
    m.fee.fix()
    m.plant = pe.Block()
    m.plant.output = pe.Expression(expr=m.x[2] ** 2 + m.x[3])
    m.plant.total = pe.Constraint(expr=m.x[2] + m.x[3] == m.need)
    m.plant.floor = pe.Constraint(expr=m.plant.output >= 11)
    m.plant.band = pe.Constraint(expr=(-3, m.x[4] ** 3, 1))
    m.plant.spare = pe.Constraint(expr=m.plant.output * m.x[0] <= 500)
    cost = sum((m.x[i] - wish) ** 2 for i, wish in enumerate((0, 4, 0, 0, 5))) + m.fee + 1
    m.cost = pe.Objective(expr=sense * cost, sense=sense)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        setattr(m, name, pe.Suffix(direction=pe.Suffix.IMPORT))
    return m


def check_blend(m, sense=pe.minimize):
    """A dual is the slope of the optimal objective in its limit."""
    duals = [m.dual[row] for row in (m.plant.total, m.plant.floor, m.plant.band, m.plant.spare)]
    duals += [m.ipopt_zL_out[m.x[0]], m.ipopt_zU_out[m.x[1]]]
    assert [x.value for x in m.x.values()] == pytest.approx([4, 1, 3, 2, 1], abs=1e-5)
    assert [sense * dual for dual in duals] == pytest.approx([3.6, 0.4, -8 / 3, 0, 8, -6], abs=1e-5)
