"""The nonlinear mixed-effect model, and the likelihood of its readings.

    yᵢⱼ = level + g(τᵢⱼ; unit i's parameters) + εᵢⱼ,    εᵢⱼ ~ N(0, σ²)

This is model (1) of Wu & Shao (1999), with τ the accelerated time. A parameter is a fixed effect, common to
all units, or a random effect: a rising function of the unit's deviation w. The k deviations are w = L·z, where
z is standard normal and L is the Cholesky root of their covariance Σ.

``curve`` and ``distributions`` give g and those functions, and ``population`` joins them. ``posterior`` finds
each unit's most likely z, ``integral`` integrates over z, and ``marginal`` adds the units up.
"""
