"""The penalized mode at given smoothing parameters, by banded linear algebra."""
