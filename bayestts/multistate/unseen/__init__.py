"""A model of several states in which one can be entered unseen, as between two visits.

The hazards into and out of that state, and those that compete with them, are then *tied*: they have
one likelihood, which ``likelihoods/tied/histories`` describes.

    spells       what may have happened in each stretch of someone's follow-up
    guide        one plausible history for each person, from which bins, knots and terms are chosen
    likelihood   the candidate histories on each state's grid
    solving      from the states' models to their fits
    recorded     what was seen, for the tables, the checks and the marks of extrapolation
    scoring      each person's log-likelihood
"""
