"""A campaign's settings: the tables and keys of its TOML file."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictInt,
    ValidationInfo,
    model_validator,
)

from hpcda.campaign.filter_table import MAX_PARTICLES, FilterTable
from hpcda.campaign.sampling import SamplerTable
from hpcda.campaign.slurm_table import SlurmTable
from hpcda.locations import anchor
from hpcda.models.gencast.settings import Precision
from hpcda.observations.quality import Quality
from hpcda.observations.readers import ReadOptions
from hpcda.observations.synthetic import Network
from hpcda.validation import Date, Table

FORMAT_VERSION = 1
MAX_CYCLES = 100_000


def _anchored(name: str, info: ValidationInfo) -> str:
    return anchor(name, info.context or Path.cwd())


Location = Annotated[str, Field(min_length=1), AfterValidator(_anchored)]
Locations = Annotated[
    tuple[Location, ...],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


class ModelTable(Table):
    checkpoint: Location
    statistics: Location | None = None
    precision: Precision = "float32"
    rematerialise: bool = False
    batch: StrictInt = Field(1, ge=1, le=4096)


class InitialTable(Table):
    path: Location | None = None
    time: Date | None = None


class ReferenceTable(Table):
    path: Location | None = None


class ObservationsTable(Table):
    files: Locations = ()
    window_hours: float = Field(3.0, ge=0, le=6, strict=True)
    read: ReadOptions = ReadOptions()
    quality: Quality = Quality()
    synthetic: tuple[Network, ...] = ()


class FreeTable(Table):
    members: StrictInt | None = Field(None, ge=0, le=MAX_PARTICLES)


class OutputTable(Table):
    members: StrictInt | None = Field(None, ge=0)
    variables: tuple[str, ...] | None = None
    every: StrictInt = Field(1, ge=1)

    @property
    def keeps_everything(self) -> bool:
        return self.members is None and self.variables is None and self.every == 1


class Config(Table):
    """A whole config. `docs/configuration.md` describes every key."""

    version: StrictInt = Field(FORMAT_VERSION, ge=1)
    seed: StrictInt = Field(0, ge=0, lt=2**31)
    cycles: StrictInt = Field(30, ge=1, le=MAX_CYCLES)
    model: ModelTable
    initial: InitialTable = InitialTable()
    reference: ReferenceTable = ReferenceTable()
    observations: ObservationsTable = ObservationsTable()
    filter: FilterTable = FilterTable()
    free: FreeTable = FreeTable()
    sampler: SamplerTable = SamplerTable()
    output: OutputTable = OutputTable()
    slurm: SlurmTable = SlurmTable()

    @property
    def free_members(self) -> int:
        return self.filter.particles if self.free.members is None else self.free.members

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        if self.initial.path is None and self.reference.path is None:
            raise ValueError("There is no starting state. Set initial.path or reference.path")
        if self.observations.synthetic and self.reference.path is None:
            raise ValueError("Synthetic observations are drawn from a truth. Set reference.path")
        return self
