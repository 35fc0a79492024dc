"""The variables that the PyMC graph and a fit's ``to_arviz()`` share: their labels and priors."""
