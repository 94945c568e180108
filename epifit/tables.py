"""Write tables as CSV that is safe to open in a spreadsheet."""

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet skips leading blanks, and some take the full-width signs for the plain ones.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I | re.A)


def _escape_formula(cell: object) -> object:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def csv_bytes(frame: "pd.DataFrame") -> bytes:
    """Return a table as UTF-8 CSV, without its index.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Examples
    --------
    >>> import pandas as pd
    >>> csv_bytes(pd.DataFrame({"place": ["=1+1", "06"], "change": [-1, 2]})).decode().split()
    ['place,change', "'=1+1,-1", '06,2']
    """
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_escape_formula))
    header = [_escape_formula(str(name)) for name in frame.columns]
    # The writer quotes a cell only for the line breaks that it uses itself, so it must use both.
    text = safe.to_csv(index=False, header=header, lineterminator="\r\n")
    # Split at quotes, the even pieces are outside any cell's text.
    pieces = text.split('"')
    pieces[::2] = [piece.replace("\r\n", "\n") for piece in pieces[::2]]
    return '"'.join(pieces).encode(errors="backslashreplace")
