"""What the user says about a recording's file."""

import dataclasses
from collections.abc import Iterable

from jaxsparse._base import advice, checks
from jaxsparse.graphs.reading.reader import check_text_options, name_or_number

FOR_SPIKES = ("time", "unit", "bin", "start", "stop")


@dataclasses.dataclass
class Options:
    """The checked options of `read_raster`. None leaves a choice to the file."""

    bin: object = None
    start: object = None
    stop: object = None
    time: int | str | None = None
    unit: int | str | None = None
    transpose: bool = False
    variable: str | None = None
    sheet: int | str | None = None
    skip: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_bytes: int = 500_000_000

    def __post_init__(self) -> None:
        for name in ("time", "unit", "sheet"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, name_or_number(name, value))
        if self.variable is not None:
            checks.instance("variable", self.variable, str, "a string")
        self.transpose = checks.flag("transpose", self.transpose)
        self.skip = checks.integer("skip", self.skip)
        self.max_bytes = checks.integer("max_bytes", self.max_bytes, 1)
        check_text_options(self.delimiter, self.decimal, self.encoding)

    @property
    def names_columns(self) -> bool:
        """Whether the user said where the spikes' times or units are."""
        return self.time is not None or self.unit is not None

    def refuse(self, names: Iterable[str], content: str) -> None:
        """Raise if one of these options was given, since the file holds `content`."""
        for name in names:
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise ValueError(f"{spelled(name)} does not apply: the file holds {content}")


def spelled(*names: str) -> str:
    """Options as the reader would write them, joined by "and"."""
    return " and ".join(advice.either(f"{name}=", f"--{name}") for name in names)
