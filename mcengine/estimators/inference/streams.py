"""The addresses of fits' random numbers. They depend on what is fitted, and never on where or with what."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy import ndarray


def named_streams(names: Iterable[str]) -> ndarray:
    digests = (hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)
