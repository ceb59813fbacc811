"""The device process: train, encode the update, and transmit it.

Start with `device`, the device's side of a round. Its `learner` trains and remembers, one of the
`senders` makes the bursts, its `modem` modulates them, and `service` answers the server.
"""
