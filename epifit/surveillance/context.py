"""The context that all stages of the reader share while they read one file, and the size limits."""

from dataclasses import dataclass, field, replace

from epifit.errors import InputError
from epifit.surveillance.options import ReaderOptions

MAX_BYTES = 10**9
MAX_CELLS = 100_000_000
MAX_PERIODS = 100_000
# A serious warning ends with this sentence. Saved fits store only the text, so the wording must not change.
SERIOUS = "Settle this before relying on a fit."


@dataclass(frozen=True)
class ReaderContext:
    """The settings that every stage of the reader receives, and the messages that the stages record.

    Attributes
    ----------
    source_name : str
        The name of the file, with which error messages start.
    options : ReaderOptions
        The user's options.
    counts : bool
        False for doses, rainfall and other values that may be fractional or negative.
    survey : bool
        True if each date is the day of a survey, rather than one of a sequence of periods.
    long_years : frozenset of int
        The years with cases in week 53 anywhere in the file, including rows that `--where` removes.
    notes, warnings : list of str
        What the reader has assumed so far, and what looks wrong.
    """

    source_name: str
    options: ReaderOptions
    counts: bool = True
    survey: bool = False
    long_years: frozenset[int] = frozenset()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def error(self, message: str, at: str | None = None) -> InputError:
        """Return an error whose message starts with the file's name and the location `at`, if given."""
        return InputError(f"{self.source_name}{f', {at}' if at else ''}: {message}")

    def warn_seriously(self, message: str) -> None:
        """Record a warning about a possible misreading that would make every result of a fit wrong."""
        self.warnings.append(f"{message} {SERIOUS}")

    def trial(self, **options: object) -> "ReaderContext":
        """Return a copy with these options changed and no messages, in which to try an interpretation."""
        return replace(self, options=self.options.model_copy(update=options), notes=[], warnings=[])

    def adopt_messages(self, other: "ReaderContext") -> None:
        """Record the notes and warnings of a `trial` whose interpretation was accepted."""
        self.notes.extend(other.notes)
        self.warnings.extend(other.warnings)

    def check_periods(self, periods: float, span: str = "") -> None:
        """Raise an `InputError` if there are too many periods, before memory is allocated for them."""
        if periods > MAX_PERIODS:
            raise self.error(
                f"the series has {periods:,.0f} periods{span}, and the limit is {MAX_PERIODS:,}. "
                "Look for a mistyped date, or keep a part with --from and --to."
            )

    def check_cells(self, cells: int) -> None:
        """Raise an `InputError` if a table has more than `MAX_CELLS` cells."""
        if cells > MAX_CELLS:
            raise self.error(
                f"the table spans more than the limit of {MAX_CELLS:,} cells. "
                "Save only the rows and columns that you need."
            )
