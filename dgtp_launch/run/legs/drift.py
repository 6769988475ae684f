"""Noticing that iterations have stayed well off what was expected of them."""

import time
from statistics import fmean, median

from dgtp_launch.run.legs.recording import Recording

_WELL_OFF, _FAR_OFF = 1.5, 4
_WINDOW_SECONDS = 15.0
# After this long without a look, the earlier ones no longer lengthen the window.
_CALM_SECONDS = 600.0
# Stopping, measuring and planning take a good part of this.
_LEAST_SECONDS_LEFT = 60
# Shaping hides a link's recovery, so a link that had slowed is measured again after this long.
_RECOVERY_SECONDS = 300.0


class Drift:
    """Each look makes the next one wait for twice as much evidence, so noise soon stops causing any."""

    def __init__(self) -> None:
        self._window_seconds, self._recovery_seconds = _WINDOW_SECONDS, _RECOVERY_SECONDS
        self._accepted_seconds = 0.0
        self._looked_at = time.monotonic()
        self.seen_seconds = 0.0
        """Per iteration, in the latest window."""

    def is_off(self, recording: Recording, predicted_seconds: float, is_degraded: bool) -> bool:
        expected, calm_seconds = (
            max(predicted_seconds, self._accepted_seconds),
            time.monotonic() - self._looked_at,
        )
        if calm_seconds > _CALM_SECONDS:
            self._window_seconds = _WINDOW_SECONDS
        short = recording.latest_gaps(min(self._window_seconds, 2 * _WINDOW_SECONDS), least=2)
        long = recording.latest_gaps(self._window_seconds, least=5)
        # The least and the median, so that one long stall does not count.
        if short and min(short) > _FAR_OFF * expected:
            window = short
        elif long and max(long) < sum(long) / 2 and median(long) > _WELL_OFF * expected:
            window = long
        elif short and is_degraded and calm_seconds > self._recovery_seconds:
            window = short
        else:
            return False
        self.seen_seconds = fmean(window)
        return self.seen_seconds * recording.iterations_left >= _LEAST_SECONDS_LEFT

    def looked(self, found_change: bool) -> None:
        self._looked_at = time.monotonic()
        self._window_seconds *= 2
        self._recovery_seconds = _RECOVERY_SECONDS if found_change else 2 * self._recovery_seconds
        self._accepted_seconds = 0 if found_change else self.seen_seconds
