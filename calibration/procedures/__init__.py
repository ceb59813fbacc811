"""The bench procedures. Each takes a `Probe`, and works from received samples alone."""
