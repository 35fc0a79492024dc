"""SEER*Stat's case listings."""
