"""The time that a burst is allowed for its way from the driver into a USRP."""

_MAX_S = 0.5
_QUIET_S = 5
_MAX_RETRY_S = 320


class TransportAllowance:
    """Doubles after a missed deadline, and halves after a quiet stretch, down to where it began.

    UHD tells only of failures, so each halving is a trial that may cost a frame. One that fails
    doubles the wait before so little is tried again. All times are samples on the radio's count.
    """

    def __init__(self, samples: int, rate_hz: int) -> None:
        self.samples = self._least = self._needed = samples
        self._most = max(samples, round(_MAX_S * rate_hz))
        self._rate_hz = rate_hz
        self._too_few, self._retry_s = 0, _QUIET_S
        self._quiet_since = 0
        self._missed = self._on_trial = False

    def missed(self, allowed_samples: int, late_samples: int) -> None:
        """Note that a burst was late or ran dry, though it was allowed this long."""
        self._needed = max(self._needed, 2 * allowed_samples + late_samples)
        self._missed = True

    def adapt(self, now: int) -> None:
        """Bring `samples` up to date."""
        halved = max(self.samples // 2, self._least)
        wait_s = self._retry_s if halved <= self._too_few else _QUIET_S
        if self._missed:
            if self._on_trial:
                self._too_few, self._retry_s = self.samples, min(2 * self._retry_s, _MAX_RETRY_S)
            self.samples, self._on_trial = min(self._needed, self._most), False
        elif now - self._quiet_since >= wait_s * self._rate_hz:
            if self.samples <= self._too_few:  # the host has become faster
                self._too_few, self._retry_s = 0, _QUIET_S
            self.samples, self._on_trial = halved, halved < self.samples
        else:
            return
        self._needed, self._quiet_since, self._missed = self.samples, now, False
