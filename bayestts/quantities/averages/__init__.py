"""Quantities averaged over the people of a population, as in ``standardize``.

``population`` reads the question, and ``subsets`` divides its people. ``curves`` gives the exact
average, with the help of ``quadrature`` and ``crude_populations``. Where that would be slow,
``representatives`` approximates the draws, from ``features``, ``strata`` and ``shifts``.
"""
