"""The array mathematics of regression for restricted mean time lost."""
