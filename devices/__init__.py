"""The device process: train, encode the update, and transmit it.

Start with `device`, the device's side of a round. Its `learner` trains and remembers, its `modem`
makes the bursts, and `service` answers the server.
"""
