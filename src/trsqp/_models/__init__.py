"""What a step sees of the problem at one point.

Every model poses the same task in its own coordinates p: lower `objective` subject to
`residual` + A p = 0, with p in `box`. The step layer knows nothing else, so bounds, inequalities
and the search for a feasible point all reuse the equality step.
"""
