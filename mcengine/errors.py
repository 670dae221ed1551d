"""The errors and the warning that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the field, the value found, the rule and the fix."""


class RunError(RuntimeError):
    """A run stopped for a reason other than its input. Finished blocks stay in the store."""


class ResultWarning(UserWarning):
    """The result stands, but something in it or in its input deserves a look."""


def suggest(found: object, known: Iterable[str]) -> str:
    """The fix for a mistyped name: the nearest right one, or else all of them."""
    names = list(known)
    by_folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(str(found).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    shown = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"Choose from: {shown}."
