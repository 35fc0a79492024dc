"""Internal: files to checked records to binned arrays; example and simulated data."""
