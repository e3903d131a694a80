"""Finding each variable's scale: the change in it that is large, but not absurd.

This is the only layer that looks at the user's units. It works on the host, in float64.
"""
