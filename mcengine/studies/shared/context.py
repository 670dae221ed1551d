"""What a study needs to know of its scenario besides the values."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Context:
    """Where a scenario came from."""

    folder: Path
    """Its file paths are relative to this."""
    allow_code: bool = False
    """Whether it may import code by name. A scenario file is data unless the user says otherwise."""
