"""Studies: many runs that answer one question.

Start with `sweeping`, which runs a grid of experiments. `comparison` tunes schemes against each
other, and `reproduction` checks the paper.
"""
