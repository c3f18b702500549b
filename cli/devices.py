"""The options that pick a device, and opening it.

A back end is a module of this folder with two names, and no heavy import at its top:

    Options                      a dataclass whose fields are typer options, each with a default
    connect(options, request)    a context manager that gives a `Rig`, and closes all of it

The rig has a bench if `request.emulated`. Neither the device nor the bench is loaded yet.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from . import output
from .summary import design_aloud

if TYPE_CHECKING:
    from ..controller import Lab
    from ..controller.tables import GainTables
    from ..sim.bench import Rig

HARDWARE = "redpitaya", "nidaq"
_VirtualOption = Annotated[
    bool, typer.Option("--virtual", help="Use a virtual board or card, with emulated particles behind it.")
]


class DeviceBackend(StrEnum):
    SIM = "sim"
    REDPITAYA = "redpitaya"
    NIDAQ = "nidaq"


class Request(NamedTuple):
    """What a command asks of a back end."""

    lab: "Lab"  # as the user wrote it
    virtual: bool
    emulated: bool  # whether a bench plays the particles: for `hil`, and whenever `virtual`
    seed: int
    testing: bool = False  # whether the command itself asked for the bench, and will inject faults
    attach: bool = False  # whether to take a real device as it is, and never load an image into it


@dataclass(frozen=True)
class Connection:
    """How to reach a device: `--virtual`, and each back end's `Options` by its name."""

    virtual: bool = False
    options: dict[str, Any] = field(default_factory=dict)


def with_connection(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command `--virtual` and every back end's options, gathered in its keyword argument `connection`."""
    kinds = {name: _module(name).Options for name in HARDWARE}
    keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    added = [keyword("virtual", default=False, annotation=_VirtualOption)] + [
        keyword(f"{name}_{option.name}", default=option.default, annotation=option.type)
        for name, kind in kinds.items()
        for option in dataclasses.fields(kind)
    ]

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        options = {
            name: kind(**{option.name: arguments.pop(f"{name}_{option.name}") for option in dataclasses.fields(kind)})
            for name, kind in kinds.items()
        }
        connection = Connection(arguments.pop("virtual"), options)
        if connection.virtual and arguments["backend"] not in HARDWARE:
            output.warn([f"--virtual does nothing with --backend {arguments['backend']}; name redpitaya or nidaq"])
        command(**arguments, connection=connection)

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "connection"]
    vars(gathered)["__signature__"] = inspect.Signature(own + added)
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
    return gathered


def refuse_unused(backend: str, connection: Connection) -> None:
    """An option of another back end most likely means that `--backend` was forgotten."""
    from ..controller.errors import InputError

    for name, options in connection.options.items():
        if name != backend and options != type(options)():
            raise InputError(f"an option for {name} was given with --backend {backend}; add --backend {name}")


def refuse_changes_to_real_particles(backend: str, connection: Connection, changes: list[str]) -> None:
    from ..controller.errors import InputError

    if changes and backend != "sim" and not connection.virtual:
        raise InputError(f"{changes[0]}: only emulated particles can be changed; add --virtual, or leave it out")


def opened(
    backend: str, lab: "Lab", connection: Connection, *, emulated: bool = False, seed: int = 0, attach: bool = False
) -> AbstractContextManager["Rig"]:
    """Open `backend`. With `emulated`, a bench plays the particles even for a real device."""
    refuse_unused(backend, connection)
    if backend == "sim":
        from ..sim.device import simulated_rig

        return simulated_rig(seed)
    request = Request(lab, connection.virtual, emulated or connection.virtual, seed, testing=emulated, attach=attach)
    return _module(backend).connect(connection.options[backend], request)


@contextmanager
def connected(
    backend: str, lab: "Lab", connection: Connection, *, emulated: bool = False, seed: int = 0
) -> Iterator[tuple["Rig", "GainTables"]]:
    """Open `backend`, and design `lab` for it. Nothing is loaded yet."""
    with opened(backend, lab, connection, emulated=emulated, seed=seed) as rig:
        yield rig, design_aloud(rig.device.fit(lab))


def _module(backend: str) -> ModuleType:
    return import_module(f".{backend}", __package__)
