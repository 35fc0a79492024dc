"""Files, dates and SEER exports to DataFrames.

``files`` has `read_table`, ``dates`` has `from_dates`, and ``seer/`` has `read_seer`. The layers
below take single columns out of a user's frame through ``columns``.
"""
