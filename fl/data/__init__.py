"""Data, held whole in memory. Start at `sources`, which says what each host reads.

There is a reader for each kind: `builtin`, `tables`, `arrays`, `pictures` and `plugin`. Each gives
a `Reading`, which the `schema` turns into `Examples` of the form that all hosts share.
"""
