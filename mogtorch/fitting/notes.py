"""What a fit has to say about a variable besides its status."""

import functools
import operator
from collections.abc import Iterable
from enum import IntFlag, StrEnum

# A joint fit is poor if the variance of its variables' sum is this many times larger in the data.
SUM_RATIO = 1.5


class Note(StrEnum):
    """A reason to look at a fit. It is its code as a string, and has a line of `advice`."""

    POOR_FIT = "poor_fit"
    AT_MAX_SIZE = "at_max_size"
    HEAVY_TAIL = "heavy_tail"
    EXTRAPOLATED = "extrapolated"

    @property
    def advice(self) -> str:
        return _ADVICE[self]

    def __repr__(self) -> str:
        return repr(self.value)


_ADVICE = {
    Note.POOR_FIT: "the fit is further from the data than chance explains; plot it, and allow a "
    "larger size, a power or atoms",
    Note.EXTRAPOLATED: "the data cannot pin down what lies beyond the cut; rely on the fit only "
    "where values were seen, or fix its size and power",
    Note.AT_MAX_SIZE: "a larger mixture would have won; raise max_size",
    Note.HEAVY_TAIL: "do not trust the fit's far tail, mean or spread; check for outliers, and "
    "give a bound if there is one",
}


class Flag(IntFlag):
    """The bits of `Estimates.flags`. Saved files hold the names, never the numbers."""

    POOR_FIT = 1
    AT_MAX_SIZE = 2
    HEAVY_TAIL = 4
    # The user did not give this bound.
    INFERRED_LOWER = 8
    INFERRED_UPPER = 16
    # The user gave the power, so it is no parameter of the fit.
    FIXED_POWER = 32
    # Whole-number weights were taken as counts, but look like a survey's.
    SURVEY_WEIGHTS = 64
    EXTRAPOLATED = 128
    # The likelihood allowed for censoring, truncation or bounds.
    INCOMPLETE = 256
    # It is a fit of a resampling, by `bootstrap`.
    REPLICATE = 512
    # A multivariate fit is poor for a variable that has repeated values.
    WANTS_ATOMS = 1024

    @property
    def notes(self) -> tuple[Note, ...]:
        return tuple(note for note in Note if Flag[note.name] in self)

    @property
    def words(self) -> list[str]:
        return [str(flag.name).lower() for flag in self]

    @staticmethod
    def among(bits: Iterable[int]) -> "Flag":
        return Flag(functools.reduce(operator.or_, bits, 0))

    @staticmethod
    def of(words: Iterable[str]) -> "Flag":
        """Raises `KeyError` for an unknown word."""
        return Flag(sum({Flag[word.upper()] for word in words}))


def misstates_a_sum(seen: float, fitted: float, count: float) -> bool:
    """Whether a sum's variance in the data is above the fit's by much, and beyond chance."""
    return seen > fitted * max(SUM_RATIO, 1 + 4 * (2 / count) ** 0.5)
