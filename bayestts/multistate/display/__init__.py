"""The figures and tables of a model of several states, and of its fit."""
