"""What all groups of options are made of."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dpty.errors import InputError
from dpty.units import parse_quantity


def quantity(dimension: str) -> BeforeValidator:
    return BeforeValidator(partial(parse_quantity, dimension=dimension))


def within(low: float, high: float, unit: str, example: str) -> AfterValidator:
    """Catches a unit that was left out."""

    def check(value: float) -> float:
        if not low <= value <= high:
            raise ValueError(f"{value:g} {unit} is out of range; write it with its unit, like {example}")
        return value

    return AfterValidator(check)


def _no_whole_radians(value: Any) -> Any:
    if re.fullmatch(r"[-+]?[1-9]\d*", str(value).strip()):
        raise ValueError(f"a bare {value} would be radians; write it with its unit, like {value}deg")
    return value


def pair(value: Any) -> Any:
    """One value for both axes, or two as y,x."""
    parts = (
        value.split(",")
        if isinstance(value, str)
        else list(value)
        if getattr(value, "ndim", 0) or isinstance(value, list | tuple)
        else [value]
    )
    return parts * 2 if len(parts) == 1 else parts


SignedLength = Annotated[float, quantity("length")]
Length = Annotated[float, Field(gt=0), quantity("length")]
Lengths = Annotated[tuple[Length, Length], BeforeValidator(pair)]
Energy = Annotated[float, Field(gt=0), quantity("energy")]
Rotation = Annotated[float, quantity("angle"), BeforeValidator(_no_whole_radians), within(-6.3, 6.3, "rad", "85deg")]
Count = Annotated[int, Field(gt=0)]
Counts = Annotated[tuple[Count, Count], BeforeValidator(pair)]


def option(text: str, metavar: str | None = None, default: Any = None) -> Any:
    """A field. With no `metavar` it is a flag on the command line, and with an empty one it is not offered there."""
    return Field(default, description=text, json_schema_extra={"metavar": metavar})


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """The options, or an InputError in plain words. None means not given."""
        for name in values.keys() - cls.model_fields.keys():
            raise InputError(f"There is no setting {name!r}.{suggestion(str(name), cls.model_fields)}")
        try:
            return cls(**{name: value for name, value in values.items() if value is not None})
        except ValidationError as error:
            problem = error.errors()[0]
            where = f"Bad value for {flag(str(problem['loc'][0]))}: " if problem["loc"] else ""
            shown = "" if problem["type"] == "value_error" else f", not {problem['input']!r}"
            raise InputError(f"{where}{problem['msg'].removeprefix('Value error, ')}{shown}.") from None

    def given(self, group: type[Options]) -> dict[str, Any]:
        """The options of `group` that were set."""
        return {name: getattr(self, name) for name in group.model_fields if name in self.model_fields_set}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def suggestion(word: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def check_method(name: str, known: Collection[str], kind: str) -> None:
    if name not in known:
        raise InputError(f"A {kind} has no method {name!r}.{suggestion(name, known)} Choose from {', '.join(known)}.")
