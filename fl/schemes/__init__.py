"""Schemes: what a device sends and remembers, and what the server makes of the sum.

Start at `interface`, then read the paper's schemes in `paper`. `registry` finds a scheme by its
name. Every backend runs one through the same two classes: `encoder.Encoder` on each device, and
`decoder.Decoder` on the server. Nothing here needs PyTorch or a radio.
"""
