"""The errors and warnings that users meet, and the one sentence that any failure becomes."""

import errno
from typing import ClassVar


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message is one sentence that names the cause."""


class InputChangedError(InputError):
    """An input was written to during a run."""


class RemediableError(InputError):
    """A refusal that an option lifts. Its argument is the cause; the command line words the remedy with its flags."""

    remedy: ClassVar[str]

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.remedy}."


class OutputExistsError(RemediableError):
    remedy = "choose another name, or overwrite it"


class UnfinishedRunError(RemediableError):
    remedy = "resume it, or overwrite it to start again"


class CannotResumeError(RemediableError):
    remedy = "overwrite it to start again"


class SceneTooLargeError(RemediableError):
    remedy = "fuse it one region at a time"


class SharpBandsMissingError(RemediableError):
    remedy = "fuse that band, or if it is the sharp image's, export the cube with the sharp bands"


class ResultWarning(UserWarning):
    """A guess or a fall-back that puts the result in doubt."""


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
