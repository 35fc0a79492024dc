"""Quantities averaged over the people of a population."""
