"""From the text of a formula to a design matrix and the terms of a log-hazard.

In ``sex * log(age)``, ``sex`` and ``log(age)`` are *factors*, whether categorical or not, and
their product ``sex:log(age)`` is a *term* of the formula. A term gives one or more columns of the
design matrix. Users know those columns as terms too, and so ``Design.terms`` has their names.

``special_terms`` takes tv(), s() and (1 | g) out of the text, and ``parsing`` finds the terms in
the rest. A ``Design`` turns those into a matrix, and ``Formulas`` holds the designs of all the
causes. ``model_terms`` then builds each cause's terms of the log-hazard on that matrix.
"""
