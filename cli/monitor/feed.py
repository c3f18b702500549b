"""The newest telemetry and its history, kept however often the server or the page comes and goes."""

import threading
import time
from typing import Any

from ...controller.errors import LevitangleError
from ...hardware import Client

_MOST_POINTS, _SPACING = 1200, 1.0  # of the history; and the seconds between them, at first


class Feed:
    def __init__(self, client: Client) -> None:
        self._client, self._closed = client, threading.Event()
        self._latest: tuple[dict[str, Any] | None, float] = None, time.monotonic()
        self._problem, self._missed, self._spacing = "", 0, _SPACING
        self.history: list[list[Any]] = []  # time, state, and the mean E_N and its error or None
        threading.Thread(target=self._run, name="feed", daemon=True).start()

    def now(self) -> dict[str, Any]:
        """`age` is the seconds since the device was last seen, whichever link is at fault."""
        frame, arrived = self._latest
        age = time.monotonic() - arrived + (frame["status"]["age"] if frame else 0)
        return {"frame": frame, "age": age, "problem": self._problem, "missed": self._missed}

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                for frame in self._client.telemetry():
                    if self._closed.is_set():
                        return
                    self._latest, self._problem = (frame, time.monotonic()), ""
                    self._missed += frame["missed"]
                    found = frame["status"]["entanglement"] or {}
                    self.remember(frame["time"], frame["status"]["state"], found.get("mean"), found.get("mean_error"))
            except LevitangleError as error:
                self._problem = str(error)
                if self.history and self.history[-1][1] != "unknown":
                    self.remember(self.history[-1][0], "unknown", None, None)
                self._closed.wait(1)

    def remember(self, when: float, state: str, mean: float | None, error: float | None) -> None:
        """A full history halves its resolution, but keeps each change of state, and of whether E_N is known."""
        points, new = self.history, [when, state, mean, error]
        if len(points) > 1 and _alike(points[-2], points[-1], new) and points[-1][0] - points[-2][0] < self._spacing:
            points = points[:-1]
        if len(points) >= _MOST_POINTS:
            kept = [one for k, one in enumerate(points) if k % 2 == 0 or not _alike(points[k - 1], one)]
            points = kept[-3 * _MOST_POINTS // 4 :]
            self._spacing = max(_SPACING, 2 * (when - points[0][0]) / _MOST_POINTS)
        self.history = [*points, new]


def _alike(*points: list[Any]) -> bool:
    return len({(state, mean is None) for _, state, mean, _ in points}) == 1
