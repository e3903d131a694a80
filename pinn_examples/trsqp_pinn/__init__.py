"""Physics-informed neural networks, trained under hard constraints by trust-region SQP."""

from trsqp_pinn._conditions import Boundary, Dirichlet, Initial, Neumann, Periodic
from trsqp_pinn._model import Model
from trsqp_pinn._pde import PDE
from trsqp_pinn._point import Point
from trsqp_pinn._progress import Record
from trsqp_pinn._settings import Settings
from trsqp_pinn._training import Training, train

__all__ = [
    "PDE",
    "Boundary",
    "Dirichlet",
    "Initial",
    "Model",
    "Neumann",
    "Periodic",
    "Point",
    "Record",
    "Settings",
    "Training",
    "train",
]
