"""Case listings from SEER*Stat, the program that exports the US cancer registries' records.

An export is a text file with a row for each tumour, and often a ``dictionary`` that describes it.
``export`` reads the two as one frame, ``variables`` interprets SEER's columns, and ``reading``
makes the records that `prepare` needs.
"""
