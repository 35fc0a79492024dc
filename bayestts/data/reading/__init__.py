"""Internal: the steps from a file's bytes to a typed frame."""
