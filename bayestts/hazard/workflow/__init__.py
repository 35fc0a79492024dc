"""From a hazard model to its PyMC graph and back, and from a fit to ArviZ."""
