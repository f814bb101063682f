"""What a caller asks of the readers, checked once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sparsecov.errors import InputError
from sparsecov.io.tables.columns import CANONICAL, check_choices
from sparsecov.io.tables.numbers import Missing
from sparsecov.io.tables.raw import listed

_VALUE_ROLES = ("value", "residual", "observation", "u", "v", "forecast")


@dataclass(frozen=True)
class Request:
    """The arguments of `read_table`.

    Attributes:
        choices: the columns that the user named for a role, and None for a role set aside.
        aside: every role that is set aside, also those that must first choose the rows.
        projected: whether `x` and `y` place the rows, and are required for `lat` and `lon`.
        one_quantity: whether observations must be of one variable, as residuals always must.
        many_quantities: whether a model will match the variables to several of its own.
    """

    kind: str
    required: tuple[str, ...]
    choices: dict[str, str | None]
    aside: frozenset[str]
    where: dict[str, Any]
    obs_type: str | None
    qc: list[int] | None
    missing: Missing
    keep_rejected: bool
    keep_repeats: bool
    time_window: Any
    date_format: str | None
    decimal: str | None
    encoding: str | None
    angles: str | None
    projected: bool = False
    one_quantity: bool = False
    many_quantities: bool = False

    @classmethod
    def of(
        cls,
        *,
        required: Sequence[str],
        columns: Mapping[str, str | None] | None,
        where: Mapping[str, Any] | None,
        obs_type: str | Sequence[str] | None,
        qc: Sequence[int] | None,
        missing: Sequence[str | float] | None,
        **plain: Any,
    ) -> "Request":
        needed, where, columns = tuple(several(required)), dict(where or {}), dict(columns or {})
        if unknown := set(needed) - set(CANONICAL):
            raise InputError(f"only {', '.join(CANONICAL)} can be required, not {listed(unknown)}")
        check_choices(columns)
        if plain.get("projected"):
            needed = tuple({"lat": "y", "lon": "x"}.get(role, role) for role in needed)
        choosing = {name.lower() for name in where} | ({"type"} if obs_type else set())
        return cls(
            required=needed,
            choices={role: name for role, name in columns.items() if name or role not in choosing},
            aside=frozenset(role for role, name in columns.items() if not name),
            where=where,
            obs_type=None if obs_type is None else ",".join(map(str, several(obs_type))),
            qc=None if qc is None else several(qc),
            missing=Missing.of(None if missing is None else several(missing)),
            **plain,
        )

    def __post_init__(self) -> None:
        if self.kind not in ("residuals", "observations"):
            raise InputError(f"kind must be 'residuals' or 'observations', not {self.kind!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if self.angles not in (None, "degrees", "radians"):
            raise InputError(f"angles must be 'degrees' or 'radians', not {self.angles!r}")
        if self.keep_rejected and self.qc is not None:
            raise InputError("--keep-rejected keeps every flag and --qc only some; give one")

    @property
    def named_values(self) -> list[str]:
        """The columns that the user named for the values, or for what they are made from."""
        return [name for role in _VALUE_ROLES if (name := self.choices.get(role))]

    def has_asked_for(self, *columns: str | None) -> bool:
        """Whether the user has chosen among the values of one of `columns`, or set it aside."""
        asked = {name.lower() for name in (*self.where, *self.aside)}
        return any(column and column.lower() in asked for column in columns)


def several(items: Any) -> list[Any]:
    """One item or many, as a list."""
    single = isinstance(items, str | pd.DataFrame) or hasattr(items, "coords")
    return list(items) if isinstance(items, Iterable) and not single else [items]
