"""How probability flows through the states, for the central coefficients and for every draw.

``present`` gives the exits from the stay that people are in when a question begins. ``later_stays``
tabulates what becomes of anyone who enters a state after that, and ``convolution`` integrates such
a table over the time of entry. ``stepping`` then moves through time, and ``flow`` reads the
quantities from the result. ``steps`` has the grids, and ``evaluator`` each model's hazards on them.

The last two axes of every array are the people and the draws, or else both as one *column*.
"""
