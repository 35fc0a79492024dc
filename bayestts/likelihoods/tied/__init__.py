"""One likelihood over several log-hazards, which are then solved as one.

Log-hazards are *tied* if some person's likelihood is a sum over what may have happened, and so is
no product of a factor for each. ``together`` has the likelihood that the solver gets. It takes the
data from a ``Tie`` for each group, of which there are two kinds:

    causes      The causes of one hazard model, with events in intervals, of unknown cause, or
                known only to a coarse step. ``between`` has their information between causes.
    histories   The moves between several states, one of which can be entered unseen. ``moves`` has
                the share of one log-hazard in them.
"""
