"""What a failed call raises. A miss or a failed condition is a result, not an error."""

from collections.abc import Sequence


class Error(Exception):
    """A batch raises its first failure, and `keys` then has every key that failed."""

    keys: Sequence[str | bytes] = ()


class InvalidArgument(Error, ValueError):
    """The call breaks a limit or makes no sense."""


class NoRoom(Error):
    """The value does not fit in the server's memory."""


class PermissionDenied(Error, PermissionError):
    """The token is missing or wrong, or the call needs the admin token."""


class Unavailable(Error, ConnectionError):
    """The server cannot be reached. Nothing was changed."""


class DeadlineExceeded(Error, TimeoutError):
    """The server did not answer in time. Nothing was changed."""


class UnknownOutcome(Error):
    """A write was not answered, or not synced. It takes effect once or never."""


class ProtocolError(Error):
    """The peer does not speak this version of the protocol."""


class NotLeased(Error):
    """The value is stored, but its lease_for could not be promised.

    A batch raises this only if every value is stored.
    """


class StorageError(Error):
    """The server's disk is full, failing or damaged. Nothing was changed."""


class Unsupported(Error):
    """The server is too old for this call. Nothing was changed."""


_BY_CODE: dict[int, type[Error]] = {
    4: InvalidArgument, 5: NoRoom, 6: PermissionDenied, 7: Unavailable, 8: DeadlineExceeded,
    9: UnknownOutcome, 10: ProtocolError, 11: NotLeased, 12: StorageError, 13: Unsupported}


def _make(code: int, message: str, keys: Sequence[str | bytes]) -> Error:
    error = _BY_CODE.get(code, Error)(message)
    error.keys = keys
    return error
