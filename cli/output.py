"""Talking to the user. Results go to standard output; progress, warnings and errors to standard error."""

import io
import json
import math
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 5  # between progress lines, where standard error is no terminal


def tolerate_any_text() -> None:
    """Never fail on a character that the console's code page lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _one_line(text: str) -> str:
    """Messages quote users' text, which must not reach the terminal as control codes."""
    return "".join(character if character.isprintable() else " " for character in text)


def fail(message: str, as_json: bool) -> None:
    print(f"error: {_one_line(message)}", file=sys.stderr)
    if as_json:
        print_json({"error": message})


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {_one_line(warning)}", file=sys.stderr)


def say(text: str = "") -> None:
    print(_one_line(text))


def to_json(report: Any) -> str:
    """Strict JSON: NaN and infinity become null, and paths and arrays become texts and lists."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(report), default=str, allow_nan=False)


def print_json(report: dict[str, Any]) -> None:
    print(to_json(report))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Left-aligned columns, never wrapped."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("   ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Show that work goes on. The callback takes the fraction done; until its first call the bar only pulses."""
    if not sys.stderr.isatty():
        shown = started = time.monotonic()

        def line(done: float) -> None:
            nonlocal shown
            if time.monotonic() - shown > _QUIET_SECONDS:
                shown = time.monotonic()
                print(f"{label}: {done:.0%}", file=sys.stderr, flush=True)

        def hint() -> None:
            if shown == started:
                print(f"{label} ...", file=sys.stderr, flush=True)

        silence = threading.Timer(2 * _QUIET_SECONDS, hint)
        silence.start()
        try:
            yield line
        finally:
            silence.cancel()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done: bar.update(task, total=1, completed=done)
