"""What a fit knows, and what all kinds of fit share: intervals, tables, doubts, checks, the file
format and the bridge to ArviZ.
"""
