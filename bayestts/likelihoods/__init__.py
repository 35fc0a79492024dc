"""How data bear on a log-hazard: a class for each kind of data, behind one interface.

Start with ``interface``, which defines the words and symbols, and then ``poisson``, of which every
other likelihood is a variation.
"""
