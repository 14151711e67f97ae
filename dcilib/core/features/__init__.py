"""Features: the functions of the runs whose means a target states.

All are piecewise cubics of one coordinate (`piecewise`). `splines` makes those of a distribution, and `basis`
holds many of them at the runs. It may import `compiled` and `core.weights`.
"""
