"""Draws around a mode, checked against the exact posterior and corrected if need be."""
