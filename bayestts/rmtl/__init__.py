"""Regression for the restricted mean time lost (RMTL) to one cause.

By the *horizon* l, someone who had the cause at T < l has lost the time l - T, and anybody else has
lost none. The model of Yu, Li, Zhang, Hou, Zhou and Chen is

    link(E[time lost by l | x]) = b_0(l) + x'b(l)

where each effect is a polynomial in l. It needs no hazard, and so none of ``inference/``'s solver.

``model`` reads the people as a ``sample``, with the weights of ``censoring``, and solves the
estimating equation in ``equations``. ``fit`` is the result, and ``setup`` what the two share.
``clusters`` has what a sample design adds to the sandwich and to the bootstrap.
"""
