"""Radios: one interface, with loopback, Pluto and USRP behind it.

Start with `interface`, the contract, then `loopback`, its simplest driver. `settings` is the
``[radio]`` table.
"""
