"""Merging the sums that the passes over two runs of blocks return."""

from typing import Any

import numpy as np


@np.errstate(all="ignore")
def added_by_key(sums: dict[Any, Any], more: dict[Any, Any]) -> dict[Any, Any]:
    return sums | {key: sums[key] + part if key in sums else part for key, part in more.items()}
