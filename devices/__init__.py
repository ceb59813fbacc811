"""The device process: train, remember, and hand the scaled difference to a transmitter."""
