"""Linear algebra: matrices of three kinds, and the factorisation of a Jacobian."""
