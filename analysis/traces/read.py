"""The one way from files to a `Trace`. A file's content tells its format; its name does not."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...controller.errors import InputError
from ...controller.storage import PathLike
from .. import record
from . import arrays, lecroy
from .assemble import assemble
from .text import text_columns
from .trace import Column, Trace

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_trace(
    path: PathLike, rate: float | None = None, channels: Sequence[str] = (), decimal: str | None = None
) -> Trace:
    """Read a run's record, or a LeCroy, TDMS, HDF5, MAT, NPY, NPZ or CSV file.

    `rate`, in samples per second, overrides the file's. `channels` are one or two names, or numbers from 1; the
    default is the first two. `decimal` is "." or ",", for a CSV file that leaves it open.
    """
    path = Path(path)
    columns = _record_columns(path) if is_record(path) else None
    try:
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            return assemble(path.name, columns or _columns(path, decimal, stack), rate, channels)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); give a recording's path") from None
    except ImportError:
        raise
    except Exception as error:  # each library has its own dozen types for a damaged file
        reason = str(error).partition("\n")[0][:80] or type(error).__name__
        raise InputError(f"{path}: is truncated or damaged ({reason}); copy or save it again") from None


def read_traces(
    paths: Sequence[PathLike],
    rate: float | None = None,
    channels: Sequence[str] = (),
    decimal: str | None = None,
    side_by_side: bool = False,
) -> Trace:
    """Several recordings of the same signals, one after another; or two files as two channels, `side_by_side`.

    Two files of equal length that each name one channel, and a different one, are side by side without asking.
    """
    first, *others = traces = [read_trace(path, rate, channels, decimal) for path in paths]
    for other in others:
        if abs(other.rate / first.rate - 1) > 1e-5 or len(other.channels) != len(first.channels):
            raise InputError(
                f"{other.name}: has {len(other.channels)} channels at {other.rate:.7g} samples a second, but "
                f"{first.name} has {len(first.channels)} at {first.rate:.7g}; take them one at a time"
            )
    notes = tuple(warning for trace in traces for warning in trace.warnings)
    lengths = {tuple(map(len, trace.stretches)) for trace in traces}
    pair = len(traces) == 2 and len(first.channels) == 1 and len(lengths) == 1
    if side_by_side and not pair:
        raise InputError("--side-by-side: takes two files of equal length, with one channel from each")
    if not (side_by_side or (pair and first.channels != others[0].channels)):
        return replace(first, stretches=tuple(part for trace in traces for part in trace.stretches), warnings=notes)
    names = tuple(f"{trace.name}/{trace.channels[0]}" for trace in traces)
    stretches = tuple(np.hstack(parts) for parts in zip(first.stretches, others[0].stretches, strict=True))
    return Trace(first.name, first.rate, names, names, first.units + others[0].units, stretches, notes)


def is_record(path: PathLike) -> bool:
    """Whether `path` is a run's record. Whoever reads a file that cannot be opened says why."""
    try:
        if not _head(Path(path)).startswith(_HDF5):
            return False
        import h5py

        with h5py.File(path, "r") as file:
            return str(file.attrs.get("format")) == f"levitangle: {record.FORMAT.name}"
    except (OSError, InputError, KeyError, ValueError, TypeError, RuntimeError):
        return False


def _head(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError("is not a plain file; give a recording's path")
    with path.open("rb") as file:
        return file.read(4096 + len(_HDF5))


def _record_columns(path: Path) -> list[Column]:
    run = record.load_record(path)
    if not run.bursts:
        raise InputError(f"{path}: is empty: the run ended before its first burst; record for longer")
    volts, rate = np.concatenate([burst.photocurrent for burst in run.bursts]), 1 / run.tables.sample_time
    lengths = tuple(len(burst.phase) for burst in run.bursts)
    return [Column(f"input {k + 1}", len(volts), lambda k=k: volts[:, k], "V", rate, lengths) for k in (0, 1)]


def _columns(path: Path, decimal: str | None, stack: ExitStack) -> list[Column]:
    head = _head(path)
    if not head:
        raise InputError("is empty; check that the recording was saved")
    if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096)):
        import h5py

        file = stack.enter_context(h5py.File(path, "r"))
        if (kind := str(file.attrs.get("format"))).startswith("levitangle: "):
            raise InputError(f"holds {kind[12:52]}, not a recording; check the path")
        return arrays.hdf5_columns(file)
    if head.startswith(b"\x93NUMPY"):
        return arrays.npy_columns(path)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return arrays.npz_columns(path)
    if head.startswith(b"TDSm"):
        return arrays.tdms_columns(path, stack)
    if head.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in head[:128]):
        return arrays.mat_columns(path)
    if (start := head.find(lecroy.MARK, 0, 128)) >= 0:
        return lecroy.lecroy_columns(path, start)
    if path.suffix.lower() in (".trc", ".tdms", ".h5", ".hdf5", ".npy", ".npz") or head.startswith(b"MATLAB 7"):
        raise InputError(f"is truncated or damaged: it does not begin as a {path.suffix} file does; copy it again")
    return text_columns(path, decimal)
