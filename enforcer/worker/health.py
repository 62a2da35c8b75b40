"""A worker's readiness and liveness, and logging when they change."""

from __future__ import annotations

import logging
import time

from enforcer.cluster.troubles import LIMIT, Trouble
from enforcer.kafka.clock import TOLERANCE

log = logging.getLogger(__name__)

#: A trouble that passes sooner than this is not logged.
_QUIET = 2.0


class Health:
    """The event loop sets it, and the HTTP port's threads read it."""

    def __init__(self) -> None:
        self._troubles = [Trouble("starting", "it is starting")]
        self._checked: float | None = None
        #: When the present troubles began, or were last logged.
        self._since: float | None = None
        self._logged: list[Trouble] = []
        self._is_clock_off = False

    @property
    def silence(self) -> float:
        """For how many seconds the event loop has not come round."""
        return 0 if self._checked is None else time.monotonic() - self._checked

    @property
    def troubles(self) -> list[Trouble]:
        if self.silence > LIMIT:
            return [Trouble("stuck", f"it has been busy with one thing for {self.silence:.0f} s")]
        return self._troubles

    def wait_for_others(self, are_answering: bool) -> None:
        """While workers of an earlier version answer, it counts as ready, so a rollout goes on."""
        text = "it is waiting for the workers of an earlier version to stop"
        self._troubles = [] if are_answering else [Trouble("starting", text)]

    def check_clock(self, error: float) -> None:
        if (abs(error) > TOLERANCE) != self._is_clock_off:
            self._is_clock_off = not self._is_clock_off
            if self._is_clock_off:
                facts = {
                    "seconds_ahead": round(error),
                    "help": "time goes by the earlier of the two",
                }
                log.warning("this machine's clock disagrees with the broker's", extra=facts)

    def set(self, troubles: list[Trouble]) -> None:
        self._checked = now = time.monotonic()
        self._troubles = troubles
        lasting = [each for each in troubles if each.cause not in ("starting", "stopping")]
        if self._since is None or not lasting:
            self._since = now
        if lasting != self._logged and (not troubles or now - self._since > _QUIET):
            self._logged, self._since = lasting, now
            if lasting:
                log.warning(
                    "requests are not answered in time", extra={"why": [t.text for t in lasting]}
                )
            else:
                log.info("requests are answered again")
