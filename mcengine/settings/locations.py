"""Telling a URL from a path."""

import re


def url_scheme(location: str) -> str | None:
    """A single letter is a Windows drive, as in C://data."""
    found = re.match(r"([\w+:.-]{2,})://", location)
    return found[1] if found else None
