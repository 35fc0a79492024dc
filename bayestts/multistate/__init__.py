"""Several states: the exits from each are a hazard model, and these give where people are."""
