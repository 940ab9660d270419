"""Package-wide limits. Change one by assignment: ``se.options.max_array_bytes = 2**33``."""

from spatialendog.exceptions import TooLargeError

#: The largest single design, instrument or eigenvector array that is built, in bytes.
#: A fit needs several times as much at its peak.
max_array_bytes: int = 2**31

#: The memory that a job may count on, in bytes. With None the operating system is asked.
memory_bytes: float | None = None


def current() -> dict[str, object]:
    """Every option with its value."""
    return {name: x for name, x in globals().items() if name[0] != "_" and not callable(x)}


def check_size(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse a float array of this shape, before it is built, if it exceeds the limit."""
    size = 8 * int(rows) * int(columns)
    if size > max_array_bytes:
        raise TooLargeError(
            f"{what} would have {rows:,} rows and {columns:,} columns, or {size / 2**30:.3g} GiB; "
            f"the limit is {max_array_bytes / 2**30:.3g} GiB. {remedy} If the machine has the "
            "memory, raise spatialendog.options.max_array_bytes."
        )
