"""What a server accepts from its clients. docs/live.md lists the commands."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from ...controller.errors import InputError


class Request(BaseModel):
    """The reply repeats `id`."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)
    id: int | None = Field(None, ge=0, lt=1 << 63)


class Plain(Request):
    command: Literal["status", "cool", "stop", "stop_recording"]


class Entangle(Request):
    command: Literal["entangle"]
    timeout: float | None = Field(None, gt=0, le=3600)


class Load(Request):
    command: Literal["load"]
    file: str | None = None
    changes: list[str] = Field([], max_length=64)


class Record(Request):
    command: Literal["record"]
    name: str | None = None


class Inject(Request):
    command: Literal["inject"]
    fault: str = Field(max_length=40)
    channel: int = Field(1, ge=1, le=2)


_REQUEST = TypeAdapter(Annotated[Plain | Entangle | Load | Record | Inject, Field(discriminator="command")])


def parse(message: bytes) -> Plain | Entangle | Load | Record | Inject:
    try:
        return _REQUEST.validate_json(message)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        where = ".".join(map(str, first["loc"])) or "request"
        problem = " ".join(f"{where[:60]}: {first['msg'][:200]}".split())
        raise InputError(f"{problem}; see the commands in docs/live.md") from None


def inside(folder: Path, name: str) -> Path:
    """The entry `name` of the data folder. Not even a link leads out of it."""
    if re.fullmatch(r"\w[\w.+-]{0,79}", name, re.ASCII) and (folder / name).resolve().parent == folder.resolve():
        return folder / name
    raise InputError(f"{name[:80]!r} is no plain name in the server's data folder; use letters, digits and . _ + -")
