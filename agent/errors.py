"""The error that users see."""


class PackmuleError(Exception):
    """A failure whose message is one line that names the cause and, if there is one, the cure."""


class UsageError(PackmuleError):
    """A malformed command line."""


def reason(error: BaseException) -> str:
    """The cause of a system error in words, without Python's decoration."""
    words = error.strerror if isinstance(error, OSError) else None
    return words or str(error) or type(error).__name__
