"""The waveform, and the GNU Radio flowgraphs that carry it."""
