"""What a fit tells its caller on the way: progress, and the variables that need a look."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

from torch import Tensor

from mogtorch import terminal
from mogtorch.errors import InputError, VariablesWarning, warn
from mogtorch.fitting.estimates import Outcome

# A message names this many variables for each cause; `status` has the rest.
NAMED = 50
UNTRANSFORMED = "left untransformed, since the power cannot take their values"


@contextlib.contextmanager
def counter(
    progress: bool | Callable[[int, int], None], total: int
) -> Iterator[Callable[[int], None]]:
    """A function to call with the size of each finished block."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if callable(progress):
            progress(done, total)

    with contextlib.ExitStack() as stack:
        if progress and not callable(progress):
            progress = stack.enter_context(terminal.progress_bar(total))
        yield advance


def report(
    names: Sequence[str], outcomes: Tensor, others: Mapping[str, Tensor], noun: str = "variable"
) -> None:
    """One warning for all that need a look, or an error if none was fitted."""
    causes = {outcome.reason: outcomes == outcome for outcome in Outcome if outcome} | dict(others)
    found = [
        f"{reason}: {terminal.listed([names[at] for at in places], NAMED)}"
        for reason, marked in causes.items()
        if (places := marked.nonzero().squeeze(1).tolist())
    ]
    if bool((outcomes >= Outcome.EMPTY).all()):
        raise InputError(f"no {noun} can be fitted; {'; '.join(found)}")
    if found:
        warn(f"some {noun}s need a look; {'; '.join(found)}", VariablesWarning)
