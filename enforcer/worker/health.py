"""Whether a request would be answered in time, and if not, why. No reason holds personal data."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from enforcer.kafka.clock import TOLERANCE
from enforcer.wire.batches import SourceSet, Watermark
from enforcer.wire.watermarks import NOTHING_KNOWN

log = logging.getLogger(__name__)

#: Callers give up after five seconds, and the news of a delay takes a moment too.
LIMIT = 3.5
CAUSES = ("starting", "stopping", "stuck", "broker", "recovery", "source", "hole", "lag")
_STALLS = {
    "transaction": "it has an open transaction",
    "decoder": "its decoder fails, and is tried again",
    "missing": "the broker does not describe its topic",
    "order": "a tombstone waits for the records before it",
}
_MOST_NAMED = 5
#: A trouble that passes sooner than this is not logged.
_QUIET = 2.0


class Trouble(NamedTuple):
    #: One of `CAUSES`.
    cause: str
    text: str


def late_sources(
    roster: SourceSet,
    heard: Iterable[Mapping[str, Watermark]],
    stalls: Mapping[str, str],
    now: float,
) -> Iterator[Trouble]:
    """The sources that hold decisions back, by any of the watermarks that have been ``heard``."""
    limit = LIMIT + max(0, roster.skew - 1) * roster.wall_clock
    views, late = list(heard), []
    for source, (topic, partition) in roster.sources().items():
        marks = [view.get(source, NOTHING_KNOWN) for view in views]
        front = min(max(mark.caught_up, mark.time * roster.wall_clock) for mark in marks)
        if now - front > limit:
            why = _STALLS.get(stalls.get(source, ""), "it has not been read to its end")
            late.append(
                (source not in stalls, f"{topic}[{partition}] holds back all decisions: {why}")
            )
    yield from (Trouble("source", text) for _, text in sorted(late)[:_MOST_NAMED])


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
