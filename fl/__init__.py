"""Federated learning without a radio: models, data, schemes, power control, theory.

Start at `client`, which trains, and `schemes`, which decide what is sent. `fleet` is what a round
asks of any backend, and `fast` is the backend that replaces the radios with an equation.
"""
