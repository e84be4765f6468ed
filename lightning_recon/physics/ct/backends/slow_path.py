"""The warning that the plain torch projector stands in for a faster one."""

import warnings

NOT_DETERMINISTIC = "the triton projector's gradient of FBP is not deterministic, as torch is set to be"
_warned: set[str] = set()


def warn_of_slow_path(cause: str, topic: str | None = None) -> None:
    """Warn once a process for each `topic`, which by default is the cause.

    Training makes new operators at every step, and Python forgets what it has shown whenever a filter changes.
    """
    if (topic or cause) not in _warned:
        _warned.add(topic or cause)
        warnings.warn(f"{cause}; using the slower torch projector", RuntimeWarning, stacklevel=2)
