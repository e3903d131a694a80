"""Choose the temperatures of stirred tanks in series, to make the most B from A → B → C."""

import matplotlib.pyplot as plt
import pyomo.environ as pyo

import trsqp_pyomo  # noqa: F401

TANKS, FEED, FLOW = 8, 2000, 0.002  # mol/m³ of A, and m³/s
STEPS = {"A": (2e4, 45e3), "B": (5e9, 85e3)}  # Arrhenius: factor in 1/s, and energy in J/mol

model = pyo.ConcreteModel()
model.room = pyo.Param(initialize=4, mutable=True)  # m³


@model.Block(range(TANKS))
def tank(this, i):
    this.volume = pyo.Var(bounds=(0.1, None), initialize=0.5)
    this.temperature = pyo.Var(bounds=(300, 350), initialize=320)
    this.c = pyo.Var(list(STEPS), bounds=(0, None), initialize=FEED / 2)
    inflow = model.tank[i - 1].c if i else {"A": FEED, "B": 0}
    used = {
        name: this.volume * this.c[name] * factor * pyo.exp(-energy / 8.314 / this.temperature)
        for name, (factor, energy) in STEPS.items()
    }
    this.balance_a = pyo.Constraint(expr=FLOW * (inflow["A"] - this.c["A"]) == used["A"])
    this.balance_b = pyo.Constraint(
        expr=FLOW * (inflow["B"] - this.c["B"]) == used["B"] - used["A"]
    )


model.space = pyo.Constraint(expr=sum(model.tank[:].volume) <= model.room)
model.product = pyo.Objective(expr=model.tank[TANKS - 1].c["B"], sense=pyo.maximize)
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
results = pyo.SolverFactory("trsqp").solve(model)
print(f"One more m³ would give {model.dual[model.space]:.1f} mol/m³ more B.")

edges = [sum(model.tank[j].volume.value for j in range(i)) for i in range(TANKS + 1)]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.stairs(list(model.tank[:].temperature.value), edges, baseline=None, color="C3", linewidth=2)
left.set(xlabel="volume so far (m³)", ylabel="temperature (K)")
for name in STEPS:
    right.stairs(list(model.tank[:].c[name].value), edges, baseline=None, label=name, linewidth=2)
right.set(xlabel="volume so far (m³)", ylabel="concentration (mol/m³)")
right.legend()
figure.savefig("reactors.png")
