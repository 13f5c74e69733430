"""Which commands run on a system that is not POSIX, such as Windows."""

PORTABLE = ("estimate", "simulate", "reproduce", "merge")
SUPPORTED = (
    f"Only {', '.join(PORTABLE[:-1])} and {PORTABLE[-1]} run on this system. "
    "It can still carry files, with a browser: see docs/phones.md"
)


def is_posix() -> bool:
    try:
        import fcntl  # noqa: F401
    except ImportError:
        return False
    return True
