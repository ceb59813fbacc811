"""Radios: one interface, with loopback, Pluto and USRP behind it."""
