"""The penalized composite link model (PCLM), which ungroups counts (Rizzi, Gampe and Eilers, 2015).

Counts are seen only in *groups*, such as five-year bands of age, and are wanted in narrower *fine
bins*. A group's count is Poisson, and its mean is the sum over its fine bins of
``exposure * exp(Bu A Bs')``. The surface ``Bu A Bs'``, its prior and the solver are those of a
hazard model.

``grouped`` holds the data, ``model`` fits them, and ``fit`` is the result. ``exposure`` deals with
exposures that are grouped too, and ``first_group`` with a peak such as infant deaths.
"""
