"""Internal: draws to hazards, probabilities, contrasts and checks; saving and loading."""
