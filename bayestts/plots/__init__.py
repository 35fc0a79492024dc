"""Internal: labelled arrays to figures."""
