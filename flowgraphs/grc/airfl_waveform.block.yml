id: variable_airfl_waveform
label: AirFL Waveform
category: '[AirFL]'
flags: [show_id, python]

parameters:
- {id: fft_size, label: FFT Size, dtype: int, default: '64'}
- {id: prefix, label: Cyclic Prefix, dtype: int, default: '16'}
- {id: subcarriers, label: Subcarriers, dtype: int, default: '48'}
- {id: dc_guard, label: DC Guard, dtype: int, default: '1'}
- {id: sample_rate_hz, label: Sample Rate, dtype: real, default: '1e6'}

value: ${ Waveform(fft_size=fft_size, prefix=prefix, subcarriers=subcarriers, dc_guard=dc_guard, sample_rate_hz=sample_rate_hz) }

templates:
  imports: from flowgraphs.waveform import Waveform
  var_make: >-
    self.${id} = ${id} = Waveform(fft_size=${fft_size}, prefix=${prefix},
    subcarriers=${subcarriers}, dc_guard=${dc_guard}, sample_rate_hz=${sample_rate_hz})

documentation: |-
  The OFDM waveform, as in an experiment's [waveform] table. Give its ID to each transmitter and to the receiver.

  For a channel with the impulse response h, the CSI is h @ waveform.delay_response(range(len(h))).

file_format: 1
