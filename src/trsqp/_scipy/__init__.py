"""The front for programs written against `scipy.optimize.minimize`."""
