"""The server: one device, kept running whatever its clients do.

network thread   takes requests, answers `status`, sends replies and telemetry
device thread    the caller's: obeys commands between short steps of the `Operator`, and `stop` before any other
loader thread    reads and designs tables
view, recorder   take what the device thread hands them, and never hold it up
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ...controller import design, load_lab, load_tables
from ...controller.errors import InputError, LevitangleError
from ...controller.interlock import Mode
from ...controller.lab.load import parse_lab
from ...controller.tables import GainTables
from ..device import Device, DeviceError
from .network import Network
from .operator import Emulation, Operator
from .pace import Pace, VirtualPace
from .protocol import Message
from .requests import inside

_MODES = {"stop": Mode.IDLE, "cool": Mode.COOLING, "entangle": Mode.ENTANGLING}


class _Job(NamedTuple):
    """`work` may give a future of its own, which then ends the job."""

    command: str
    work: Callable[[], Any]
    done: Future[Any]


class _StopIsWaiting(Exception):
    """Ends a long burst."""


class Server:
    """Call `run` on the thread that owns `device`.

    Args:
        tables: designed for the device. Their lab is the one that `load` changes.
        data: the only folder in which clients may read or write.
        share: for a device on a virtual clock, the part of a core that it may take. None for a real one.
    """

    def __init__(
        self,
        device: Device,
        tables: GainTables,
        network: Network,
        data: Path,
        *,
        share: float | None = None,
        emulation: Emulation | None = None,
    ) -> None:
        self._operator = Operator(device, tables, Pace() if share is None else VirtualPace(share), emulation)
        self._network, self._data, self._lab = network, data.absolute(), tables.lab
        self._about = {"backend": device.name, "emulated": emulation is not None, "data": str(self._data)}
        self._jobs: deque[_Job] = deque()
        self._arrival = threading.Condition()
        self._loader = ThreadPoolExecutor(1, "loader")
        self._ended: LevitangleError | None = None

    def run(self, on_ready: Callable[[], None] = lambda: None, *, record: bool = False) -> None:
        """Serve until `shut_down`, an interrupt or a failure of the device, and then park the modulation."""
        operator = self._operator
        with ExitStack() as stack:
            stack.callback(self._network.close)
            stack.callback(operator.view.close)
            stack.push(self._wind_up)
            stack.enter_context(operator.supervisor)
            operator.view.start(operator.stretch)
            operator.take_over()
            if record:
                operator.record(self._data, None).result()
            self._network.start(self._obey, self.status, self._frame)
            on_ready()
            while self._ended is None:
                with self._arrival:
                    if not self._jobs and operator.pace.rest() > 0:
                        self._arrival.wait(operator.pace.rest())
                    job = self._jobs.popleft() if self._jobs else None
                if job is not None:
                    self._do(job)
                if operator.pace.rest() <= 0:
                    self._step()

    def shut_down(self) -> None:
        """From any thread."""
        with self._arrival:
            self._ended = self._ended or LevitangleError("the server is shutting down; start it again")
            self._arrival.notify()

    def status(self) -> Message:
        return self._frame()["status"]

    def _frame(self) -> Message:
        operator = self._operator
        status, (stretch, view) = dict(operator.snapshot), operator.view.latest
        view = dict(view) if stretch is operator.stretch else {}
        status |= self._about | {
            "age": time.monotonic() - status.pop("seen"),
            "entanglement": view.pop("entanglement", None),
            "recording": operator.recorder and operator.recorder.report(),
            "telemetry_port": self._network.telemetry_port,
            "rejected": self._network.rejected,
        }
        return {"status": status, "view": view}

    def _obey(self, request: Any) -> Future[Any]:
        operator, command = self._operator, request.command
        if command in _MODES:
            return self._submit(command, lambda: operator.request(_MODES[command], getattr(request, "timeout", None)))
        if command == "load":
            file = None if request.file is None else inside(self._data, request.file)
            return self._loader.submit(self._load, file, request.changes)
        if command == "record":
            folder = None if request.name is None else inside(self._data, request.name)
            return self._submit(command, lambda: operator.record(self._data, folder))
        if command == "inject":
            return self._submit(command, lambda: operator.inject(request.fault, request.channel - 1))
        return self._submit(command, operator.stop_recording)

    def _load(self, file: Path | None, changes: list[str]) -> None:
        if self._ended is not None:
            raise self._ended
        if file is not None and not file.is_file():
            raise InputError(f"{file.name}: is not in the server's data folder; copy it into {self._data}")
        if file is not None and file.suffix.lower() != ".toml":
            if changes:
                raise InputError(f"{file.name}: finished tables cannot be changed; name a lab file, or none")
            tables = load_tables(file)
        else:
            lab = parse_lab(self._lab.text, self._lab.name, changes) if file is None else load_lab(file, changes)
            tables = design(self._submit("load", lambda: self._operator.device.fit(lab)).result())
        self._submit("load", lambda: self._operator.load(tables)).result()

    def _submit(self, command: str, work: Callable[[], Any]) -> Future[Any]:
        job = _Job(command, work, Future())
        with self._arrival:
            if self._ended is not None:
                raise self._ended
            if command != "stop":
                self._jobs.append(job)
            elif self._stop_is_waiting():
                self._cancel_starts()
                return self._jobs[0].done
            else:
                self._cancel_starts()
                self._jobs.appendleft(job)
            self._arrival.notify()
        return job.done

    def _cancel_starts(self) -> None:
        """What `stop` overtakes must not undo it."""
        for job in [job for job in self._jobs if job.command in ("cool", "entangle")]:
            self._jobs.remove(job)
            job.done.set_exception(LevitangleError(f"{job.command} was not carried out: a later stop came first"))

    def _stop_is_waiting(self) -> bool:
        with self._arrival:
            return bool(self._jobs) and self._jobs[0].command == "stop"

    def _step(self) -> None:
        def give_way() -> None:
            if self._stop_is_waiting():
                raise _StopIsWaiting

        self._operator.device.during_burst = give_way
        with suppress(_StopIsWaiting):
            if not self._stop_is_waiting():
                self._operator.step()

    def _do(self, job: _Job) -> None:
        try:
            result = job.work()
            self._operator.look()
        except BaseException as error:
            fatal = isinstance(error, DeviceError) or not isinstance(error, Exception)
            job.done.set_exception(error if isinstance(error, Exception) else LevitangleError("the server was ended"))
            if fatal:
                raise
            return
        if isinstance(result, Future):
            result.add_done_callback(
                lambda end: job.done.set_exception(end.exception()) if end.exception() else job.done.set_result(None)
            )
        else:
            job.done.set_result(result)

    def _wind_up(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, LevitangleError):
            self._ended = error
        self.shut_down()
        self._operator.device.during_burst = None
        self._operator.answer(self._ended)
        while self._jobs:
            self._jobs.popleft().done.set_exception(self._ended)
        self._loader.shutdown(wait=False)
        why = str(error) if isinstance(error, LevitangleError) else "the server was ended"
        if (closed := self._operator.stop_recording(why)) is not None:
            closed.result()
