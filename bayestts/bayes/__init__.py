"""Internal: PyMC graphs and sampling. Nothing else in the package imports PyMC."""
