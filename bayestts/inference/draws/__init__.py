"""Draws around a mode, checked against the exact posterior and corrected if need be.

``posterior`` leads through the steps. ``importance`` covers the posterior of rho with a few nodes,
and ``laplace`` draws from the Gaussian at each. ``check`` measures their errors in the ``probes``,
and ``decision`` says whether those are too large. If so, ``chains`` run on the exact ``target``, in
the coordinates of ``whitening``.
"""
