"""From a likelihood to a fitted log-hazard with its posterior draws, on NumPy and SciPy alone.

A fit goes one way. Each step takes the last one's value and returns a new one:

    problem      one group's data and model; ``time_scale`` places its knots of s
    algebra/     the penalized mode at given smoothing parameters, rho
    smoothing/   the choice of rho
    draws/       draws around the mode, their check, and chains if they fail it
    estimate     what the result keeps

``smoother`` takes one cause through those steps, and ``tied/`` several that share events. ``joint``
holds all the causes of a model, and ``causes`` has the jobs that a model runs.
``likelihoods/interface`` defines the symbols.
"""
