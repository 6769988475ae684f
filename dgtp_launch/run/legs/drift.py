"""Noticing that iterations have stayed well off what was expected of them."""

import time
from statistics import fmean, median

from dgtp_launch.run.legs.recording import Recording

_WELL_OFF, _FAR_OFF = 1.5, 4
_WINDOW_SECONDS = 15.0
# Stopping, measuring and planning take a good part of this.
_LEAST_SECONDS_LEFT = 60
# Shaping hides a link's recovery, so a link that had slowed is measured again after this long.
_RECOVERY_SECONDS = 300.0


class Drift:
    """Each look that finds the network as it was makes the next one wait twice as long."""

    def __init__(self) -> None:
        self._window_seconds, self._recovery_seconds = _WINDOW_SECONDS, _RECOVERY_SECONDS
        self._accepted_seconds = 0.0
        self._looked_at = time.monotonic()
        self.seen_seconds = 0.0
        """Per iteration, in the latest window."""

    def is_off(self, recording: Recording, predicted_seconds: float, is_degraded: bool) -> bool:
        window = recording.latest_gaps(self._window_seconds, least=2)
        if not window:
            return False
        self.seen_seconds, expected = fmean(window), max(predicted_seconds, self._accepted_seconds)
        if self.seen_seconds * recording.iterations_left < _LEAST_SECONDS_LEFT:
            return False
        # The median, so that one long stall does not count.
        is_slow = min(window) > _FAR_OFF * expected or (
            len(window) > 4 and median(window) > _WELL_OFF * expected
        )
        return is_slow or (is_degraded and time.monotonic() - self._looked_at > self._recovery_seconds)

    def looked(self, found_change: bool) -> None:
        self._looked_at = time.monotonic()
        if found_change:
            self._window_seconds, self._recovery_seconds, self._accepted_seconds = (
                _WINDOW_SECONDS,
                _RECOVERY_SECONDS,
                0,
            )
        else:
            self._window_seconds, self._recovery_seconds = (
                2 * self._window_seconds,
                2 * self._recovery_seconds,
            )
            self._accepted_seconds = self.seen_seconds
