"""From draws of log-hazards to any quantity, for points, rows, populations and contrasts.

A user's question becomes a ``Request`` (``requests``) at some ``Points`` (``coordinates`` and
``points``). An ``Evaluator`` (``evaluation``) computes its draws, with the help of ``integrals``.
``queries`` reduces those to a labelled result.

These words name the axes of arrays throughout the folder:

- A *setting* is one set of values of the covariates: a row of the matrix ``x``.
- A *line* is one u together with one setting, followed along s. A *point* is a line at one s.
- A *layer* is a cause, or the one value of a quantity that has no causes, such as survival.
- The *width* runs over the vectors of coefficients. First comes the *centre*, such as the posterior
  mode, then the user's draws, and then any extra draws that only the estimates need. The axis is
  called *draw* where it may hold only some of those.
- A *variable* is one of the estimate, its sd, its lower limit and its upper limit.
"""
