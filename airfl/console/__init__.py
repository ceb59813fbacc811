"""What the terminal shows.

Start with `progress`, a run's bar and notices. `device_table` stands above that bar, and
`calibration_table` is what `airfl calibrate` prints.
"""
