"""Measuring a bench before a run: the procedures, and the file that keeps what they find.

Start with `findings`, which says what is measured. `procedures` measure it, `file` stores it, and
`advice` and `prediction` draw the conclusions.
"""
