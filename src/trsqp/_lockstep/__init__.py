"""The method for a batch of small dense problems, all members taking each step together.

Every array has a leading axis for the members. Shapes are fixed and masks stand for branches, so
the same code runs eagerly in PyTorch and compiles to one program in JAX. A rejected step is an
iteration like any other. Restoration and diagnosis are left to the main solver.
"""
