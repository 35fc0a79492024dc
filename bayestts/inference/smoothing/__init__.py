"""The choice of the smoothing parameters, rho.

``rule`` says what the user asked for, ``search`` minimizes a criterion, and ``quadratic`` spares
the search most of its passes over the data.
"""
