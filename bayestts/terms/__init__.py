"""What a log-hazard is made of: bases, time scales, the kinds of term and their priors.

Throughout, s is the time since the origin, u is the value of the other time scale at the origin
(such as the age at diagnosis), and t = u + s. The log-hazard of someone with the covariates x is

    surface(u, s) + the sum of terms(x, u, s)

and is linear in its coefficients. Their prior is normal with mean 0 and the precision
``sum over k of rho_k P_k``, where each ``P_k`` is a penalty and ``rho_k`` its smoothing parameter.

Read ``basis`` (the splines and the penalty of one axis), then ``surfaces``, ``term`` and
``log_hazard``. ``designs`` and ``bands`` are the array algebra that makes a fit fast.
"""
