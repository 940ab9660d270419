"""What a summary says of the error that random probes leave in a fit."""

from spatialendog.exceptions import ConvergenceWarning, Note

_NEGLIGIBLE = 1e-8

MISSED_TRACE = Note(
    "A trace missed its tolerance, so standard errors may be off by over 0.5%.", ConvergenceWarning
)


def centring_notes(
    name: str, share: float, remedy: str = "", promised: float = 0.01, subject: str = "The centring"
) -> list[Note]:
    """A remark on an error of that ``share`` of a standard error; a warning beyond ``promised``."""
    if not share > _NEGLIGIBLE:
        return []
    text = (
        f"{subject} is estimated from probes; its error in {name} is about "
        f"{share:.2%} of a standard error"
    )
    if share <= promised:
        return [Note(f"{text}.")]
    return [Note(f"{text}, above the usual {promised:.0%}. {remedy}".strip(), ConvergenceWarning)]
