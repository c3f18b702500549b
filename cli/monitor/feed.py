"""The newest telemetry and its history, kept however often the server or the page comes and goes."""

import threading
import time
from typing import Any

from ...controller.errors import LevitangleError
from ...hardware import Client

_MOST_POINTS, _SPACING = 1200, 1.0  # of the history; and the seconds between its recent points


class Feed:
    def __init__(self, client: Client) -> None:
        self._client, self._closed = client, threading.Event()
        self._latest: tuple[dict[str, Any] | None, float] = None, time.monotonic()
        self._problem, self._missed, self._number = "", 0, 0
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
                if self.history:
                    self.remember(self.history[-1][0], "unknown", None, None)
                self._closed.wait(1)

    def remember(self, when: float, state: str, mean: float | None, error: float | None) -> None:
        """A full history thins its older half, but keeps the changes of state for as long as there is room."""
        points = self.history
        if points and points[-1][1] == state and when - points[-1][0] < _SPACING:
            return
        if len(points) >= _MOST_POINTS:
            half = _MOST_POINTS // 2
            kept = [one for k, one in enumerate(points[:half]) if k % 2 == 0 or one[1] != points[k - 1][1]]
            points = kept[-3 * half // 4 :] + points[half:]
        self.history = [*points, [when, state, mean, error]]
