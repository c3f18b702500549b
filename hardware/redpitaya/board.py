"""A connection to one board that is known to run our image."""

import os
from collections.abc import Callable
from typing import NamedTuple, Self

from numpy.typing import ArrayLike

from ...controller.errors import InputError
from ...gateware.core.registers import CORE, IDENTITY
from ...gateware.register_map import LAYOUT
from ...gateware.registers import BASE, View, Words
from ..device import DeviceError
from .image import Image
from .link import Link, LinkError
from .shell import PASSWORD_VARIABLE, Shell
from .system import System

TIMEOUT = 2.0  # seconds, for one request or one command
_FACTORY_PASSWORD = "root"
_FIRST = BASE + CORE.offsets["identity"]
_BUILD = "build one with `levitangle gateware build`, and name it in redpitaya.image"


class Address(NamedTuple):
    host: str
    ssh_port: int = 22
    port: int = 2222
    user: str = "root"


class Identity(NamedTuple):
    """The first four registers."""

    identity: int
    layout: int
    build: int
    states: int


class Board:
    """A `Port` that checks the image's identity before each write and after each read.

    Opening a board that already runs our image writes nothing to its FPGA. Otherwise `image` is loaded, after a call
    of `warn`; so it is if the board is idle and holds another build, and always with `reload`. The password comes
    from REDPITAYA_PASSWORD unless it is given. A link that fails is never reopened behind the caller's back.
    """

    def __init__(
        self,
        address: Address,
        image: Image | None = None,
        *,
        reload: bool = False,
        password: str | None = None,
        warn: Callable[[str], None] = lambda _: None,
        timeout: float = TIMEOUT,
    ) -> None:
        password = os.environ.get(PASSWORD_VARIABLE, _FACTORY_PASSWORD) if password is None else password
        self.address, self._warn = address, warn
        self._link: Link | None = None
        self._shell = Shell(address.host, address.ssh_port, address.user, password, timeout)
        try:
            self.system = System(self._shell, address.host, address.port, timeout)
            self.identity = self._attach(image, reload)
        except BaseException:
            self.close()
            raise

    def read(self, address: int, count: int) -> Words:
        words = self._open_link.read(address, count)
        covers_identity = address == _FIRST and count >= len(Identity._fields)
        self._confirm(Identity(*words[: len(Identity._fields)].tolist()) if covers_identity else self._identify())
        return words

    def write(self, address: int, words: ArrayLike) -> None:
        self._confirm(self._identify())
        self._open_link.write(address, words)

    def close(self) -> None:
        """The FPGA carries on as it is."""
        if self._link:
            self._link.close()
        self._shell.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _open_link(self) -> Link:
        assert self._link is not None
        return self._link

    def _identify(self) -> Identity:
        return Identity(*self._open_link.read(_FIRST, len(Identity._fields)).tolist())

    def _confirm(self, found: Identity) -> None:
        if found != self.identity:
            self.close()
            raise DeviceError(
                f"another image has replaced ours on {self.address.host}, so the feedback has stopped; close the "
                "board's web applications and pyrpl, then connect again"
            )

    def _connect(self) -> Identity | None:
        """Start the link, and identify the image; None if it is not ours."""
        self._link = self.system.start_server()
        try:
            found = self._identify()
        except LinkError:
            if self.system.server_met_bus_error():  # as under the vendor's streaming image; ours answers everywhere
                return None
            raise
        return found if found.identity == IDENTITY else None

    def _attach(self, image: Image | None, reload: bool) -> Identity:
        system, host = self.system, self.address.host
        if image:
            system.check_chip(image)
        system.refuse_if_in_use()
        if found := not reload and system.configured() and self._connect():
            if found.layout != LAYOUT:
                raise InputError(
                    f"{host} runs the image of another version of levitangle, and may be holding particles; when it "
                    "is safe, replace it with `levitangle redpitaya load --force`"
                )
            if image is None or image.build in (None, found.build):
                return found
            if any(View(self._open_link, CORE).read("live", "wanted").values()):
                self._warn(f"{host} is running build {found.build:08x}, not {image.name}; it stays until it is idle")
                return found
        if image is None:
            raise InputError(f"{host} does not run levitangle's image; {_BUILD}")
        return self._load(image)

    def _load(self, image: Image) -> Identity:
        system, host = self.system, self.address.host
        if system.model is None:
            self._warn(f"the EEPROM of {host} names no model, so it is taken for a STEMlab 125-14")
        self._warn(f"loading {image.name} into {host}: any feedback stops, and the outputs may jump")
        if self._link:
            self._link.close()
        system.load(image)
        if not system.dim_leds():
            self._warn(f"{host} cannot stop its Ethernet LED, whose blinking moves the outputs by 0.5 mV")
        found = self._connect()
        if found is None or found.layout != LAYOUT:
            raise InputError(f"{image.name}: is not an image of this version of levitangle; {_BUILD}")
        if image.build not in (None, found.build):
            raise DeviceError(f"{host} runs build {found.build:08x} after loading {image.name}; restart the board")
        return found
