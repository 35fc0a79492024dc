"""Intervals that allow for sampling weights, clusters and strata: one step after a fit.

The solver has fitted each cause with its weights scaled to an effective number of events (see
``data/weighting``), as if the rows were independent. ``scores`` then gives each row's share of the
gradient, ``sandwich`` turns the clusters' totals of those into a linear map of the draws, and
``checks`` gives the checks of a fit their variances. ``correction`` leads through those steps.
"""
