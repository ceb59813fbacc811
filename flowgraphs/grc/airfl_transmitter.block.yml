id: airfl_transmitter
label: AirFL Transmitter
category: '[AirFL]'
flags: [python]

parameters:
- {id: waveform, label: Waveform, dtype: raw, default: waveform, hide: part}
- {id: csi, label: CSI, dtype: complex_vector, default: '[1]'}
- {id: threshold, label: Threshold, dtype: real, default: '0'}
- {id: amplitude, label: Amplitude, dtype: real, default: '1'}

inputs:
- {label: cells, domain: stream, dtype: complex}

outputs:
- {label: samples, domain: stream, dtype: complex}

asserts:
- ${ len(csi) in (1, waveform.subcarriers) }
- ${ threshold >= 0 }

templates:
  imports: from flowgraphs.grc.blocks import TransmitterBlock
  make: TransmitterBlock(${waveform}, ${csi}, ${threshold}, ${amplitude})
  callbacks:
  - set_inversion(${csi}, ${threshold}, ${amplitude})

documentation: |-
  Truncated channel inversion, IFFT and cyclic prefix. The input has one value for each used subcarrier of each symbol, lowest frequency first.

  CSI: the channel's response h on each used subcarrier, or one value for all.
  Threshold: a subcarrier whose |h|^2 is below it stays empty.
  Amplitude: the others are multiplied by Amplitude / h. It is the square root of the paper's rho, so give all devices the same.

file_format: 1
