"""The types of the values in a lab file. Each validates what a user typed, and holds it in SI."""

import math
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationInfo

from ..errors import InputError
from . import quantities
from .quantities import Kind

Pair: TypeAlias = tuple[float, float]
Reader: TypeAlias = Callable[[Any, ValidationInfo], Any]
T = TypeVar("T")


class Section(BaseModel):
    """A table of the lab file."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def one_of(self, *keys: str, required: bool = True) -> None:
        """Refuse several of `keys` at once and, if `required`, none."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise KeyProblem(
                given[1], f"says the same as {given[0]}; remove one of the two (with --set, give it the value none)"
            )
        if required and not given:
            raise KeyProblem(keys[0], f"is missing; add it, or {' or '.join(keys[1:])}")

    def needs(self, key: str, *others: str) -> None:
        """If `key` is given, so must be each of `others`."""
        for other in others:
            if getattr(self, key) is not None and getattr(self, other) is None:
                raise KeyProblem(other, f"is missing; add it, since {key} needs it")


class KeyProblem(InputError):
    """A problem that a whole section finds with one of its keys."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def quantity(kind: Kind, low: float = -math.inf, high: float = math.inf, nonzero: bool = False) -> Reader:
    """A reader of one quantity; `low` and `high` are in SI."""

    def read(value: Any, info: ValidationInfo) -> float:
        number = quantities.parse(value, kind, info.context)
        if number == 0 and (nonzero or low > 0):
            raise InputError(f'must not be zero; give a value such as "{kind.example}"')
        if number < 0 <= low:
            raise InputError(f"must not be negative, but is {value!r}; drop the sign")
        if not low <= number <= high:
            raise InputError(f"{value!r} is outside the range {low:g} to {high:g} {kind.unit}; check the unit")
        return number

    return read


def number(low: float, high: float, fix: str = "") -> Reader:
    """A reader of a plain number, which may be in quotes or in per cent."""

    def read(value: Any, info: ValidationInfo) -> float:
        result, unit = quantities.split(str(value))
        if unit not in ("", "%", "percent"):
            raise InputError(f"must be a plain number, not {value!r}; drop the unit")
        result /= 100 if unit else 1
        if not low <= result <= high:
            raise InputError(f"must lie between {low:g} and {high:g}, but is {value}{fix}")
        return result

    return read


def whole(low: int, high: int) -> Reader:
    """A reader of a whole number."""

    def read(value: Any, info: ValidationInfo) -> int:
        result = number(low, high)(value, info)
        if result != int(result):
            raise InputError(f"must be a whole number, not {value}")
        return int(result)

    return read


def or_word(word: str, meaning: Any, reader: Reader) -> Reader:
    """`reader`, but `word` is accepted too, as `meaning`."""

    def read(value: Any, info: ValidationInfo) -> Any:
        return meaning if isinstance(value, str) and value.strip().lower() == word else reader(value, info)

    return read


def one(reader: Reader) -> PlainValidator:
    """A key that takes one value."""

    def read(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, list):
            raise InputError("takes one value, not a list")
        return reader(value, info)

    return PlainValidator(read)


def each(reader: Reader) -> PlainValidator:
    """A per-particle key: one value for both, or a list of two."""

    def read(value: Any, info: ValidationInfo) -> tuple[Any, Any]:
        if not isinstance(value, list):
            both = reader(value, info)
            return both, both
        if len(value) != 2:
            raise InputError(f"takes one value or a list of two, not a list of {len(value)}")
        return reader(value[0], info), reader(value[1], info)

    return PlainValidator(read)


def choice(*words: str) -> Reader:
    """A reader of one of `words`, in any case."""

    def read(value: Any, info: ValidationInfo) -> str:
        if not isinstance(value, str) or value.strip().lower() not in words:
            raise InputError("must be " + " or ".join(f'"{word}"' for word in words) + f", not {str(value)[:40]!r}")
        return value.strip().lower()

    return read


def _tables(value: Any) -> Any:
    tables = [value] if isinstance(value, dict) else value
    if not isinstance(tables, list) or len(tables) > 32:
        raise InputError("must be a list of at most 32 tables, each written [[like.this]]")
    return tables


Several = Annotated[tuple[T, ...], BeforeValidator(_tables)]
