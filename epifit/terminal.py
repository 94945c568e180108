"""Make text printable in any encoding, as Windows needs when output is redirected to a file."""

import re
import sys

# The letter on its own is the vaccination rate. Within a Greek word it is part of a user's text.
_PHI = re.compile(r"\bφ\b")


def encodable(text: str) -> str:
    """Return the text with epifit's own symbols in ASCII, and an escape for what standard output lacks.

    The symbols are always spelt out, because the text may be printed to any other stream.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    spelt = _PHI.sub("phi", text).replace("±", "+/-")
    return spelt.encode(encoding, "backslashreplace").decode(encoding)
