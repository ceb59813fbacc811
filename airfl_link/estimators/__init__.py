"""What the server works out from received samples: timing, CSI, clocks and delivered gains."""
