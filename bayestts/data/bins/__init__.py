"""The bins over the two time scales, and how they are chosen from the records."""
