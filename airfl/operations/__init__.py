"""What airfl does with one experiment: train, aggregate, calibrate, plan thresholds, check a host.

Start with `runner`, which trains an experiment into a run folder. `aggregation` sends one sum,
`calibrating` measures a `bench`, and `doctor` finds out whether this host can do any of it.
"""
