"""What the server works out from received samples: timing, CSI, clocks and delivered gains.

Start with `ranging`, which finds a device, then `csi`, which measures its channel.
"""
