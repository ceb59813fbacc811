"""What the terminal shows: a run's `progress`, and the tables of devices and of a calibration."""
