"""Launching: the processes of a run on radios, and how they are started, watched and stopped.

Start with `launcher`, which puts the server together. Through `children` it asks the `fork_server`
for a process in each of the `roles`: the emulated air, and the devices.
"""
