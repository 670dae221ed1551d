"""Writing a file so that a failure leaves the one that was there."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from mcengine.errors import InputError


@contextlib.contextmanager
def drafted(path: Path, name: str) -> Iterator[Path]:
    """An empty file beside the path, which takes its place once the block has ended well."""
    draft = path.parent / f".{uuid.uuid4().hex}{path.suffix}"
    try:
        draft.touch(exist_ok=False)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{name} cannot be written: {error.strerror or error}. Use another path.") from None
    finally:
        if os.path.exists(draft):
            draft.unlink()
