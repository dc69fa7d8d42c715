"""The `[published]` table: figures that a report sets beside the campaign's own."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictBool, StrictInt, field_validator, model_validator

from hpcda.errors import suggest
from hpcda.locations import PRESETS
from hpcda.validation import Table

Errors = dict[str, Annotated[float, Field(gt=0, strict=True)]]


class PublishedTable(Table):
    """RMSEs of the ensemble's mean, by field, each averaged over the first to the last `cycles`.

    `preset` names the one whose experiment they are of, so that a report can tell what differs.
    """

    source: str = Field(min_length=1)
    note: str | None = None
    preset: str | None = None
    cycles: tuple[StrictInt, StrictInt]
    area_weighted: StrictBool
    filter: Errors = Field(default_factory=dict)
    free: Errors = Field(default_factory=dict)

    @property
    def fields(self) -> list[str]:
        return list(self.filter | self.free)

    @field_validator("cycles", mode="before")
    @classmethod
    def _is_a_range(cls, given: Any) -> Any:
        is_pair = isinstance(given, list | tuple) and list(map(type, given)) == [int, int]
        if not (is_pair and 1 <= given[0] <= given[1]):
            raise ValueError(f"{given!r} is no range. Give the first and last cycle, as [16, 30]")
        return given

    @field_validator("preset")
    @classmethod
    def _exists(cls, name: str | None) -> str | None:
        if name is not None and name not in PRESETS:
            raise ValueError(f"There is no preset {name!r}. {suggest(name, PRESETS).rstrip('.')}")
        return name

    @model_validator(mode="after")
    def _has_figures(self) -> Self:
        if not self.fields:
            raise ValueError('It has no figure. Give some, as filter = { "temperature@850" = 0.8 }')
        return self


# TOML has no null, so an empty table takes a config's figures away.
Published = Annotated[
    PublishedTable | None, BeforeValidator(lambda given: None if given == {} else given)
]
