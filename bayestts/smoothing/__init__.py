"""Internal: penalized Poisson problems, on NumPy and SciPy alone."""
