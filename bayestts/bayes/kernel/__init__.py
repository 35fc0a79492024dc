"""The whitened log-posterior and its gradient, as plain loops that Numba compiles.

This is the density of ``to_pymc()`` after the changes of variables in ``smoothing.whitening``,
and the tests hold the two together. As a PyTensor graph it takes several times as long to compile
as to sample, again for every kind of model. These loops serve all models and shapes, and Numba
keeps them on disk.
"""
