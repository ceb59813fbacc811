"""Studies: many runs that answer one question.

Start with `sweeping`, which runs a grid of experiments. `reproduction` is the paper's grid.
"""
