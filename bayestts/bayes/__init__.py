"""Internal: PyMC graphs and sampling. Nothing else in the package imports PyMC.

``graph`` builds the model from ``priors`` and ``likelihoods``. ``samplers`` runs NUTS on it, in the
coordinates of ``transforms``, and ``traces`` turns the draws into the estimates that a fit keeps.
"""
