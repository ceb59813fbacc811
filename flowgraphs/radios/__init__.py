"""Radios: one interface, with loopback, Pluto and USRP behind it.

Start with `interface`, an open radio's contract, and `driver`, what a kind of radio states.
`registry` lists the kinds, `streaming` makes one of any GNU Radio sink and source, and `settings`
is the ``[radio]`` table.
"""
