"""Errors that name their subject, and the nearest match to a misspelt name."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator
from typing import Any

from mogtorch import terminal
from mogtorch.errors import InputError


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Put `subject`, if any, before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{subject}: {error}" if subject else str(error)) from None


def nearest(name: Any, known: Iterable[Any], plural: str) -> str:
    """A hint for a name that is not among the known ones."""
    names = list(known)
    folded = {str(each).casefold(): each for each in names}
    if close := difflib.get_close_matches(str(name).casefold()[:200], folded, 1):
        return f"did you mean {folded[close[0]]!r}?"
    return f"the {plural} are {terminal.listed(names, 12)}" if names else f"there are no {plural}"
