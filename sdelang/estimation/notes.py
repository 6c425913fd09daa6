"""What a fit tells its reader, as records. Code may act on a note's kind, and never on its text."""

from collections.abc import Iterable
from typing import NamedTuple

from sdelang.errors import FitError
from sdelang.estimation.combinations import Remedy

# These kinds are only printed.
REMARK, MEASUREMENT = "remark", "measurement"
# These are raised as warnings too, as is a fault that the checks are sure of. The kind of that is its flag.
CAUTION, RIVAL, NOT_POSITIVE, ILL_POSED = "caution", "rival", "not positive", "ill-posed"


class Note(NamedTuple):
    text: str
    kind: str = REMARK

    @property
    def is_warning(self) -> bool:
        return self.kind not in (REMARK, MEASUREMENT)


def notes_of(texts: Iterable[str], kind: str = REMARK) -> tuple[Note, ...]:
    """Return a note of this kind for each text."""
    return tuple(Note(text, kind) for text in texts)


class RemediableError(FitError):
    """A failure with remedies, of which `fit` names the first that goes with its other options."""

    def __init__(self, text: str, *remedies: Remedy) -> None:
        super().__init__(text)
        self.remedies = remedies
