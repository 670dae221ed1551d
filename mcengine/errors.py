"""The errors and the warning that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Raised when an argument, a scenario or a file cannot be used.

    The message names the field, the value that was found, the rule that it breaks and how to mend it. This is a
    kind of `ValueError`.

    Examples
    --------
    >>> import mcengine as mc
    >>> try:
    ...     mc.GBM(volatility=-0.25)
    ... except mc.InputError as error:
    ...     print(error)
    volatility = -0.25 is out of range: it must be a finite number above 0. Give 0.25 for 25% a year.
    """


class RunError(RuntimeError):
    """Raised when a run stops for a reason other than its input.

    The cause may be a full disk, a lost cluster, or an exception in your own code. The blocks of work that were
    finished stay in the store, so the same call resumes the run once the cause is mended. This is a kind of
    `RuntimeError`.

    Examples
    --------
    Here a process of your own fails while a study simulates it.

    >>> import mcengine as mc
    >>> class Broken:
    ...     def paths(self, asset, times, random):
    ...         raise OSError("The server is down.")
    >>> scenario = {"study": "default_probability", "firm": {"asset": 100, "debt": 70}, "models": {"mine": Broken()}}
    >>> try:
    ...     mc.run(scenario, threads=1)
    ... except mc.RunError as error:
    ...     print("The server is down." in str(error))
    True
    """


class ResultWarning(UserWarning):
    """Warns that a result stands, but that something in it or in its input deserves a look.

    A study also keeps its warnings in `attrs["warnings"]` of its result. This is a kind of `UserWarning`, so
    Python's `warnings` module can silence it, or turn it into an error.

    Examples
    --------
    >>> import warnings
    >>> import mcengine as mc
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", mc.ResultWarning)
    ...     measures = mc.risk_measures(range(100), levels=[0.999])
    >>> print(caught[0].message)
    Level 0.999 is too far out for 100 losses: the tail is too thin. It needs 10 of them or more.
    """


def suggest(found: object, known: Iterable[str]) -> str:
    """The fix for a mistyped name: the nearest right one, or else all of them."""
    names = list(known)
    by_folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(str(found).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    shown = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"Choose from: {shown}."
