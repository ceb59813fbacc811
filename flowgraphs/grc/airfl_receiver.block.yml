id: airfl_receiver
label: AirFL Receiver
category: '[AirFL]'
flags: [python]

parameters:
- {id: waveform, label: Waveform, dtype: raw, default: waveform, hide: part}

inputs:
- {label: samples, domain: stream, dtype: complex}

outputs:
- {label: cells, domain: stream, dtype: complex}

templates:
  imports: from flowgraphs.grc.blocks import ReceiverBlock
  make: ReceiverBlock(${waveform})

documentation: |-
  Prefix removal and FFT. The output has one value for each used subcarrier of each symbol, lowest frequency first.

  It does not search for symbols: the stream must start on the first sample of one.

file_format: 1
