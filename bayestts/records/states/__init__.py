"""Rows of stays in several states: making them, reading them and checking them."""
