"""Estimates that need no model, for users and for the checks of a fit."""
