"""Estimates as tables for a paper."""
