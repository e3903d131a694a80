"""Ready-made problems, each with a reference solution."""

from trsqp_pinn.equations._examples import burgers, inverse_heat, poisson
from trsqp_pinn.equations._paper import reaction, reaction_diffusion, transport

__all__ = ["burgers", "inverse_heat", "poisson", "reaction", "reaction_diffusion", "transport"]
