"""The error that users can put right themselves, and the one line that any error becomes."""

import errno


class InputError(ValueError):
    """Bad input or options. The message is one line that names the cause and the way out."""


def one_line(error: BaseException) -> str:
    """Say what went wrong, and what to do about it."""
    if isinstance(error, InputError):
        text = str(error)
    elif isinstance(error, MemoryError):
        text = "Out of memory. Give a lower --max-memory, and the work is cut into smaller blocks."
    elif isinstance(error, OSError) and (
        error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or "written" in str(error)
    ):
        text = "The disk is full. Make room, then run the same command again."
    elif isinstance(error, OSError):
        text = f"{error}. Check the file and its disk, then run the same command again."
    else:
        text = (
            f"Unexpected {type(error).__name__}: {error}. Set FCTN_TRACEBACK=1 for the details, and please report it."
        )
    return " ".join(text.splitlines())
