"""Ready-made problems, each with a reference solution."""

from trsqp_pinn.equations._examples import burgers, inverse_heat, poisson
from trsqp_pinn.equations._paper import reaction, reaction_diffusion, transport
from trsqp_pinn.equations._standard import (
    allen_cahn,
    burgers_shock,
    helmholtz,
    kovasznay,
    poisson_disc,
    poisson_l_shape,
    wave,
)

__all__ = [
    "allen_cahn",
    "burgers",
    "burgers_shock",
    "helmholtz",
    "inverse_heat",
    "kovasznay",
    "poisson",
    "poisson_disc",
    "poisson_l_shape",
    "reaction",
    "reaction_diffusion",
    "transport",
    "wave",
]
