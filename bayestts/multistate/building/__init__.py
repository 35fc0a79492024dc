"""From a user's rows and arguments to a hazard model for the exits from each set of stays."""
