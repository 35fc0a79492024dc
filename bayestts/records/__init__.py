"""A frame as one checked table of follow-up."""
