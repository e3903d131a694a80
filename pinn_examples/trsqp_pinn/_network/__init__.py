"""The network, the residuals of a PDE on it, and its errors against a reference."""
