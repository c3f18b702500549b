"""The CURVE keys that a server and its clients need on any address but this machine's own."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from ...controller.errors import InputError


class Keys(NamedTuple):
    """The server's secret key, and the public keys of the clients that it lets in, as Z85 text."""

    secret: bytes
    allowed: Collection[bytes]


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
