"""The one exception that users meet, and the one sentence that any failure becomes."""

import errno


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message is one sentence that names the cause."""


def describe_error(error: BaseException) -> str:
    """Describe any failure on one line, for the terminal or the dock."""
    text = " ".join(str(error).split())
    if isinstance(error, InputError):
        return text
    if isinstance(error, MemoryError):
        return "There is not enough memory: close other programs or fuse a smaller region."
    if isinstance(error, OSError) and error.strerror:
        cause = "The disk is full" if error.errno == errno.ENOSPC else error.strerror
        return f"{cause}: {error.filename}." if error.filename else f"{cause}."
    return f"Unexpected {type(error).__name__}: {text.rstrip('.')}."
