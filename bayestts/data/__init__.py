"""From records to bins of events and time at risk.

``prepare`` is the way in, and ``source.bin_frame`` holds the steps. The records are read twice.

1. The first pass makes a summary of the columns (``bins/summaries``). From that, ``plan`` settles
   the causes, the groups, how rounded times are read (``steps/``), and the bins (``bins/``).
2. The second pass puts each record on the grid and adds them up (``placing/``).

The result is a ``BinnedData``, which the code calls a table, and which users see as ``LexisData``.
Throughout, s is the time since the origin, u is the other time scale (often age) at the origin,
and t = u + s. A row of the grid is a bin of u, and a cell is one bin of u by one bin of s.
"""
