"""Ranking and selection among alternatives, each of which is a local search with its own interval.

An alternative is a combination of choices, a basin of a global search, or a setting of integers
that are too coarse for a model. The incumbent is the one that would be recommended now.
"""
