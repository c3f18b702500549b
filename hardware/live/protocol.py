"""What goes over the wire: one JSON object a message, and nothing that could run as code.

`ctl stop` is the emergency command, so this module and the client import nothing slow.
"""

import json
import re
from typing import Any

from ...controller.errors import InputError, LevitangleError

VERSION = 1
HOST, PORT = "127.0.0.1", 29400
MOST_REQUEST_BYTES, MOST_REPLY_BYTES = 1 << 16, 1 << 22
Message = dict[str, Any]


def encode(message: Message) -> bytes:
    return json.dumps(message, allow_nan=False, separators=(",", ":")).encode()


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
