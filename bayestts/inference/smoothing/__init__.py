"""The choice of the smoothing parameters."""
