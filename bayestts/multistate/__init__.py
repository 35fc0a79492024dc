"""Several states: a hazard model for the exits from each, and the ``flow`` of people through them.

``model`` reads a ``cohort``, divides its stays into ``stay_sets``, and gives each of those its data
(``state_data``) and its terms (``state_terms``). ``fit`` hands a user's ``questions`` to the flow.
"""
