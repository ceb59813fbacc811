"""The edge server: the steps of a round, the devices that take part, and the received sum.

Start with `training`, the paper's Algorithm 1 on every backend. On radios it goes on in
`radio_fleet`, which asks the devices of the `roster`, and in `uplink`, one over-the-air sum.
"""
