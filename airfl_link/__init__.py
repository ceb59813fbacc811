"""The link between the devices and the server, which both of them import.

`messages` and `setup` are the protocol. `sounder` keeps the devices aligned, with the `estimators`,
and `frame_check` decides whether a sum is fit to train on. `fast` is the link with no radios.
Start with `messages`.
"""
