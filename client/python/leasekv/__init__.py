"""The client of leasekv, a key-value store that is read with one-sided RDMA.

    with leasekv.Client("127.0.0.1:7411") as client:
        client.set("greeting", b"hello", ttl=600)
        client.get("greeting")
"""

from ._core import AtomicWrite, Client, LocalCache, Record, __version__
from .aio import AsyncClient
from .errors import (DeadlineExceeded, Error, InvalidArgument, NoRoom, NotLeased, PermissionDenied,
                     ProtocolError, StorageError, Unavailable, UnknownOutcome, Unsupported)

__all__ = ["AsyncClient", "AtomicWrite", "Client", "DeadlineExceeded", "Error", "InvalidArgument",
           "LocalCache", "NoRoom", "NotLeased", "PermissionDenied", "ProtocolError", "Record",
           "StorageError", "Unavailable", "UnknownOutcome", "Unsupported", "__version__"]
