"""What the monitor shows, worked out on a thread of its own: spectra, headroom, and the state that the model infers."""

import logging
import math
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...analysis.filter_pass import filter_burst
from ...analysis.measurement import measure
from ...analysis.record import Burst, Moments
from ...controller.compiled import Array
from ...controller.entanglement import log_negativity
from ...controller.errors import LevitangleError
from ...controller.periodic import interpolate
from ..gather import unbroken
from ..presence import Presence
from .protocol import Message
from .stretch import Stretch

_PERIOD, _SHARE = 0.5, 0.05  # s between pictures at least, and the part of a core that they may take
_FEWEST_GROUPS, _GROUPS, _GROUP_MEMORIES = 8, 32, 12  # of blocks, for the error bars; each outlasts the loop's memory
_SPECTRA, _UNSTEADY_SPECTRA = 64, 8  # that are averaged
_BAND, _POINTS = 4, 512  # of the spectra, in trap frequencies; and the most points in a curve
_MODES = np.array([[[1, 0, sign, 0], [0, 1, 0, sign]] for sign in (1, -1)]) / math.sqrt(2)  # common, differential
_log = logging.getLogger(__name__)


class View:
    """`latest` is a stretch and its picture. Bursts that come faster than the pictures are skipped."""

    def __init__(self) -> None:
        self.latest: tuple[Stretch | None, Message] = None, {}
        self._blocks: deque[tuple[Stretch, Moments]] = deque(maxlen=256)
        self._bursts: deque[tuple[Stretch, Burst]] = deque(maxlen=1)
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="view", daemon=True)

    def add(self, stretch: Stretch, piece: Moments | Burst) -> None:
        if isinstance(piece, Moments):
            self._blocks.append((stretch, piece))
        else:
            self._bursts.append((stretch, piece))

    def start(self, stretch: Stretch) -> None:
        """Compiles first what a burst needs, so that no command waits for that."""
        burst = Burst(0, np.zeros((2048, 2)), np.zeros((2048, 2)), np.zeros(2048))
        Presence(stretch.tables).lost(burst)
        Picture(replace(stretch, mode="cooling")).add_burst(burst)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        picture, pause = None, _PERIOD
        while not self._closed.wait(pause):
            began = time.thread_time()
            pieces = [queue.popleft() for queue in (self._blocks, self._bursts) for _ in range(len(queue))]
            try:
                for stretch, piece in pieces:
                    if picture is None or picture.stretch is not stretch:
                        picture = Picture(stretch)
                    picture.add_block(piece) if isinstance(piece, Moments) else picture.add_burst(piece)
                if picture is not None and pieces:
                    self.latest = picture.stretch, picture.drawn()
            except Exception:  # a picture is never worth the loop
                _log.exception("a bug in the monitor's figures; the server goes on")
                picture, self.latest = None, (None, {})
            pause = min(max(_PERIOD, (time.thread_time() - began) / _SHARE), 3 * _PERIOD)


class Picture:
    """Running averages over one stretch."""

    def __init__(self, stretch: Stretch) -> None:
        self.stretch, self._drawn = stretch, {}
        self._groups: deque[Array] = deque(maxlen=_GROUPS)
        self._open: Array | float = 0.0
        self._power: Array | float = 0.0
        self._spectra, self._measured = 0, True

    def add_block(self, block: Moments) -> None:
        if self.stretch.steady:
            self._open = sums = self._open + block.inferred(self.stretch.expected.conditional.covariance)
            if sums[:, 0, 0].sum() * self.stretch.tables.sample_time >= _GROUP_MEMORIES * self.stretch.memory:
                self._groups.append(sums)
                self._open, self._measured = 0.0, False

    def add_burst(self, burst: Burst) -> None:
        tables, points = self.stretch.tables, len(burst.phase)
        whole = max(unbroken(burst), key=lambda part: len(part.phase), default=None)
        if whole is None or len(whole.phase) < 64 + self.stretch.gains.taps.shape[1]:
            return
        signals, force = tables.signals, whole.output - tables.signals.bias
        room = np.where(force > 0, signals.maximum - signals.bias, signals.bias - signals.minimum)
        used = np.hstack([np.abs(force) / np.maximum(room, 1e-12), np.abs(whole.photocurrent) / signals.input_range])
        self._drawn["used"] = {"peak": _listed(used.max(axis=0)), "rms": _listed(np.sqrt((used**2).mean(axis=0)))}

        power = [2 * tables.sample_time * _periodogram(whole.photocurrent.astype(float), points)]
        if self.stretch.steady:
            power.append(_periodogram(filter_burst(self.stretch.gains, signals.bias, whole).white, points))
        frequency = np.fft.rfftfreq(points, tables.sample_time).astype(float)
        shown = slice(2, min(_POINTS, max(16, int(np.searchsorted(frequency, _BAND * tables.omega0 / math.tau)))))
        self._spectra = min(self._spectra + 1, _SPECTRA if self.stretch.steady else _UNSTEADY_SPECTRA)
        self._power = mean = self._power + (np.hstack(power)[shown] - self._power) / self._spectra
        self._drawn["spectra"] = {
            "frequency_hz": _listed(frequency[shown]),
            "photocurrent": _listed(np.sqrt(mean[:, :2].T)),
            "innovation": _listed(mean[:, 2:].T),
            "averages": self._spectra,
        }

    def drawn(self) -> Message:
        if not self._measured and len(self._groups) >= _FEWEST_GROUPS:
            self._measured = True
            for key in ("entanglement", "by_phase"):
                self._drawn.pop(key, None)
            with suppress(LevitangleError):  # too few samples so far
                self._drawn |= self._state()
        return self._drawn | {"time": time.time()}

    def _state(self) -> Message:
        sums, expected = np.array(self._groups), self.stretch.expected.unconditional
        state = measure(sums, expected)
        shown = slice(None, None, max(1, len(state.phases) // (128 * self.stretch.tables.drive.cycles)))
        predicted = interpolate(expected.covariance, state.phases[shown])
        figures = {name: getattr(state, name) for name in ("mean", "mean_error", "peak", "peak_error")}
        if not np.isfinite(list(figures.values())).all():
            return {}
        return {
            "entanglement": figures
            | {
                "predicted_mean": expected.mean,
                "predicted_peak": expected.peak,
                "seconds": float(sums[:, :, 0, 0].sum()) * self.stretch.tables.sample_time,
                "full": len(sums) == _GROUPS,
                "model_based": True,
            },
            "by_phase": {
                "phase": _listed(state.phases[shown]),
                "value": _listed(state.curve[shown]),
                "error": _listed(state.curve_error[shown]),
                "predicted": _listed(log_negativity(predicted)),
                "ellipses": _ellipses(state.covariance[shown]),
                "predicted_ellipses": _ellipses(predicted),
            },
        }


def _periodogram(signals: Array, points: int) -> Array:
    """Scaled so that white noise gives its variance."""
    window = np.hanning(len(signals))[:, None]
    return np.abs(np.fft.rfft((signals - signals.mean(axis=0)) * window, points, axis=0)) ** 2 / np.sum(window**2)


def _ellipses(covariance: Array) -> list:
    """For the common and the differential mode, and each phase: the variances of X and P, and their covariance."""
    modes = _MODES[:, None] @ covariance @ _MODES[:, None].mT
    return _listed(modes[:, :, (0, 1, 0), (0, 1, 1)])


def _listed(values: Array) -> list:
    """With five digits, which is plenty for a picture and keeps a frame short."""
    rounded = [float(f"{value:.5g}") for value in np.nan_to_num(values, posinf=0, neginf=0).ravel().tolist()]
    return np.reshape(rounded, np.shape(values)).tolist()
