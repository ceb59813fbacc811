"""Federated learning without a radio: models, data, schemes, power control, theory.

Start at `client`, which joins `data` and `training` to the `schemes` that decide what is sent.
`fleet` has the steps of a round on every backend, `link` what they ask of an uplink, and `uplink`
the paper's equation.
"""
