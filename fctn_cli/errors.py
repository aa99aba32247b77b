"""The error that users can put right themselves, and the one line that any error becomes."""

import errno
import re
import unicodedata

from fctn_cli.resources import ulimit

# How a lack of memory reads when it meets a thread's start, a library's loading or a library's own allocator.
NO_MEMORY = re.compile(r"can't start new thread|failed to map segment|cannot allocate memory|insufficient memory", re.I)
SHORT_WRITE = re.compile(r"requested and \d+ written")  # numpy's word for a full disk, which has no error number


class InputError(ValueError):
    """Bad input or options. The message is one line that names the cause and the way out."""


class OutputBusy(InputError):
    """Another run holds the lock on an output."""


def one_line(error: BaseException) -> str:
    """Say what went wrong, and what to do about it."""
    number = getattr(error, "errno", None)
    if isinstance(error, InputError):
        text = str(error)
    elif isinstance(error, MemoryError) or number == errno.ENOMEM or NO_MEMORY.search(str(error)):
        text = "Out of memory. Give a lower --max-memory, and the work is cut into smaller blocks."
    elif number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or SHORT_WRITE.search(str(error)):
        text = "The disk is full. Make room, then run the same command again."
    elif isinstance(error, OSError):
        text = f"{error}. Check the file and its disk, then run the same command again."
    else:
        text = (
            f"Unexpected {type(error).__name__}: {error}. Set FCTN_TRACEBACK=1 for the details, and please report it."
        )
    if "--max-memory" in text and (limit := ulimit()):
        text += f" Under {limit} a job has at most {limit.memory >> 20}M, so that limit may need raising."
    return " ".join(text.splitlines())


def printable(text: str) -> str:
    """`text` with ? for each letter that a terminal would obey and not show. Names and attributes can hold any."""
    return "".join(letter if letter.isprintable() or unicodedata.category(letter) == "Zs" else "?" for letter in text)
