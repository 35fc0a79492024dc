"""Several states: a hazard model for the exits from each, and the flow of people through them.

``model`` has ``building`` read a cohort, divide its stays into sets, and give each its model.
``fit`` hands a user's ``questions`` to the ``flow``, and ``display`` draws and tabulates them.
"""
