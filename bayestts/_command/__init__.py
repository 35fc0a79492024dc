"""Internal: the parts of the command line."""
