"""From draws of log-hazards to any quantity, for points, rows, populations and contrasts."""
