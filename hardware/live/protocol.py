"""What goes over the wire: one JSON object a message, and nothing that could run as code. docs/live.md lists them."""

import json
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from ...controller.errors import InputError, LevitangleError

VERSION = 1
HOST, PORT = "127.0.0.1", 29400
MOST_REQUEST_BYTES, MOST_REPLY_BYTES = 1 << 16, 1 << 22
Message = dict[str, Any]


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
        raise InputError(f"{where[:60]}: {first['msg'][:200]}; see the commands in docs/live.md") from None


def encode(message: Message) -> bytes:
    return json.dumps(message, allow_nan=False, separators=(",", ":")).encode()


def inside(folder: Path, name: str) -> Path:
    """The entry `name` of the data folder. Not even a link leads out of it."""
    if re.fullmatch(r"\w[\w.+-]{0,79}", name, re.ASCII) and (folder / name).resolve().parent == folder.resolve():
        return folder / name
    raise InputError(f"{name[:80]!r} is no plain name in the server's data folder; use letters, digits and . _ + -")


def endpoint(host: str, port: int, secured: bool) -> str:
    """Only this machine's own address goes without keys."""
    import zmq

    host = HOST if host == "localhost" else host
    if not re.fullmatch(r"[\w.-]{1,253}", host, re.ASCII) or not 0 <= port < 1 << 16:
        raise InputError(f"{host[:80]}:{port} is no address; give an IPv4 address or a name, and a port up to 65535")
    if host != HOST and not secured:
        raise InputError(f"{host}: any address but {HOST} needs keys on both sides; make them with `levitangle keygen`")
    if secured and not zmq.has("curve"):
        raise LevitangleError("this build of pyzmq has no CURVE; install another, or use an SSH tunnel to 127.0.0.1")
    return f"tcp://{host}:{port}"


def read_key(path: str | os.PathLike[str], secret: bool = False) -> bytes:
    """The public or the secret key in a ZeroMQ certificate, as Z85 text."""
    from zmq.auth import load_certificate

    try:
        key = load_certificate(Path(path))[secret]
    except (OSError, ValueError):
        key = None
    if key is None or not re.fullmatch(rb"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}", key):
        ending = ".key_secret" if secret else ".key"
        raise InputError(f"{path}: holds no such key; give a {ending} file from `levitangle keygen`")
    return key


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key, which may be shared, and STEM.key_secret, which only its owner can read."""
    from zmq.auth import create_certificates

    public, secret = (stem.with_name(stem.name + ending) for ending in (".key", ".key_secret"))
    if public.exists() or secret.exists():
        raise InputError(f"{public}: a key of that name exists; choose another name")
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        secret.touch(0o600)
        create_certificates(stem.parent, stem.name)
    except OSError as error:
        raise InputError(f"{secret}: cannot be written ({error.strerror}); choose another place") from None
    return public, secret
