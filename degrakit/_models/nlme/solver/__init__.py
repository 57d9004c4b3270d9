"""The ways to estimate θ.

``two_stage`` is Lu & Meeker's method, from the values that ``start`` finds, with the covariance of ``sandwich``.
It starts the other two: ``mean_curve`` is Wu & Shao's least squares, and ``maximum_likelihood`` climbs the
marginal likelihood.
"""
