"""Users' labels, made safe to show."""

import re

# Control characters, line breaks, marks that reverse the direction of text, and what XML cannot hold.
_UNSHOWABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def escaped(text: str) -> str:
    """The text, with each character that would break a table or command a terminal written as Python writes it."""
    return _UNSHOWABLE.sub(lambda found: found.group().encode("unicode_escape").decode(), text)
