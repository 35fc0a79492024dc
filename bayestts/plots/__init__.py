"""Labelled arrays to figures. Nothing here knows of a fit, and all of it is internal.

A *result* is an xarray Dataset with the variables ``estimate``, ``sd``, ``lower`` and ``upper``.
Its coordinates and attributes give the words on the figure. A coordinate ``extrapolated`` marks the
points without data nearby, which are drawn faded or hatched.

``subplots``, ``labels``, ``style``, ``scales/`` and ``annotations/`` serve all figures, and each of
the other modules draws one kind. matplotlib is imported inside functions, on first use.
"""
