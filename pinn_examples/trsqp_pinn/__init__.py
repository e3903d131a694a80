"""Physics-informed neural networks, trained under hard constraints by trust-region SQP."""

from trsqp_pinn._network.model import Model
from trsqp_pinn._settings import Settings
from trsqp_pinn._statement.conditions import (
    Boundary,
    Dirichlet,
    Initial,
    Integral,
    Neumann,
    Periodic,
)
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._statement.point import Point
from trsqp_pinn._statement.shapes import Disc, Polygon, Shape
from trsqp_pinn._statement.unknown import Unknown
from trsqp_pinn._training.progress import Record
from trsqp_pinn._training.trainer import Training, train

__all__ = [
    "PDE",
    "Boundary",
    "Dirichlet",
    "Disc",
    "Initial",
    "Integral",
    "Model",
    "Neumann",
    "Periodic",
    "Point",
    "Polygon",
    "Record",
    "Settings",
    "Shape",
    "Training",
    "Unknown",
    "train",
]
