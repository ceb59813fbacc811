"""The edge server: the steps of a round, the devices that take part, and the received sum.

Start with `training`, the paper's Algorithm 1 on every backend. On radios, `remote_devices` asks
the devices of the `roster` to train, and `uplink` is the server's end of OFDM, with a module for
each kind of access: `coherent` and `noncoherent`.
"""
