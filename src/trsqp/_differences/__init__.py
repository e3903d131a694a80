"""Finite differences, and what limits them: noise and kinks."""
