"""From a user's frame to checked arrays of follow-up.

``Columns`` says which column has which role, and ``rows.read_records`` reads them as ``Records``.
Once the causes are settled, those become a ``FollowUp``, or ``Histories`` through several states.

Throughout, s is the time since the origin, u is the other time scale (such as age) at the origin,
and t = u + s. A row is at risk on (entry, exit], both in s.
"""
