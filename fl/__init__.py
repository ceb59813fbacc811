"""Federated learning without a radio: models, data, memory rules, power control, theory."""
