"""Several log-hazards that one likelihood ties together, solved as one.

They go through the same steps as a single log-hazard: one mode, one choice of all their smoothing
parameters, and one set of draws, which the check then sees. ``smoother`` leads through those, with
the prior of ``penalty``, the factorization of ``factor`` and the probes of ``posterior``. ``weak``
spares that work where the tie is too weak to matter.
"""
