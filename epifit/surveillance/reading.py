"""One reading of one file: its options, what was assumed on the way, and its limits."""

from dataclasses import dataclass, field, replace

from epifit.errors import InputError
from epifit.surveillance.options import ReaderOptions

MAX_BYTES = 10**9
MAX_CELLS = 100_000_000
MAX_PERIODS = 100_000
# A serious warning ends with this sentence, so that it is still known as serious in a saved fit.
SERIOUS = "Settle this before relying on a fit."
ASK_FOR_YEAR = "Give the year of the earliest with --year, or add a column of years."


@dataclass(frozen=True)
class Reading:
    """What every stage of the reader is told, and where it records what it assumed.

    `counts` is False for doses, rainfall and the like, which may be fractional or negative.
    `survey` is True where a date is the day of a survey, and not one of a run of periods.
    `long_years` are the years with cases in a week 53 anywhere in the file, whatever `--where` keeps.
    """

    label: str
    options: ReaderOptions
    counts: bool = True
    survey: bool = False
    long_years: frozenset[int] = frozenset()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def error(self, message: str, at: str | None = None) -> InputError:
        """An error that names the file and, if given, the place in it."""
        return InputError(f"{self.label}{f', {at}' if at else ''}: {message}")

    def warn_seriously(self, message: str) -> None:
        """Record a doubt which, if it is borne out, makes every result of a fit wrong."""
        self.warnings.append(f"{message} {SERIOUS}")

    def aside(self, **options: object) -> "Reading":
        """A reading with these options changed, whose notes and warnings are not kept."""
        return replace(self, options=self.options.model_copy(update=options), notes=[], warnings=[])

    def keep(self, other: "Reading") -> None:
        """Record the notes and warnings of a reading that was made `aside`."""
        self.notes.extend(other.notes)
        self.warnings.extend(other.warnings)

    def check_periods(self, periods: float, span: str = "") -> None:
        """Refuse a series past the limit, before any memory is spent on it."""
        if periods > MAX_PERIODS:
            raise self.error(
                f"the series has {periods:,.0f} periods{span}, and the limit is {MAX_PERIODS:,}. "
                "Look for a mistyped date, or keep a part with --from and --to."
            )

    def check_cells(self, cells: int) -> None:
        """Refuse a table past the limit."""
        if cells > MAX_CELLS:
            raise self.error(
                f"the table spans more than the limit of {MAX_CELLS:,} cells. "
                "Save only the rows and columns that you need."
            )


def quoted(text: str) -> str:
    """A user's text for a message: short, and with no control character left to act on a terminal."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def several(number: int, noun: str) -> str:
    """A number with its noun, as in ``1 row`` and ``2 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def where_flags(conditions: dict[str, str]) -> str:
    """The options that keep the rows with these values, as they are typed."""
    return " ".join(f"--where {f'{column}={value}'!r}" for column, value in conditions.items())
