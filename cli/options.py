"""Arguments and options that several commands take."""

from typing import Annotated

import typer

LabArgument = Annotated[str, typer.Argument(metavar="LAB", help="A lab file, or a preset's name.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help='Change a key of the lab file, as in "coupling.g0=0.2 Omega0".'),
]
PlantSetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--plant-set", metavar="KEY=VALUE", help="Change a key in the simulated plant, but not in the design."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
SeedOption = Annotated[int, typer.Option(min=0, help="Seed of the simulated noise.")]


def seconds(text: str | None, option: str, omega0: float | None = None) -> float | None:
    """A time such as "200 ms". A bare number is in seconds."""
    from ..controller.errors import InputError
    from ..controller.lab import quantities

    if text is None:
        return None
    try:
        number, unit = quantities.split(text)
        return quantities.parse(text, quantities.TIME, omega0) if unit else number
    except InputError as error:
        raise InputError(f'{option}: {str(error).partition(";")[0]}; give a time such as "200 ms"') from None
