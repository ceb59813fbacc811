"""The bench procedures. Each takes a `Probe`, and works from received samples alone.

Start with `probe`, then `noise`, the shortest.
"""
