"""Speaks memcached's binary protocol."""

import collections
import struct
import threading
import time

from support import Connection

HEADER = struct.Struct(">BBHBBHIIQ")
(GET, SET, ADD, REPLACE, DELETE, INCREMENT, DECREMENT, QUIT, FLUSH, GETQ, NOOP, VERSION, GETK,
 GETKQ, APPEND, PREPEND, STAT, SETQ, ADDQ, REPLACEQ, DELETEQ, INCREMENTQ, DECREMENTQ, QUITQ, FLUSHQ,
 APPENDQ, PREPENDQ) = range(0x1B)
TOUCH, GAT, GATQ, GATK, GATKQ = 0x1C, 0x1D, 0x1E, 0x23, 0x24
SASL_LIST, SASL_AUTH, SASL_STEP = 0x20, 0x21, 0x22
OK, NOT_FOUND, EXISTS, TOO_LARGE, INVALID, NOT_STORED, NOT_A_NUMBER = range(7)
NOT_AUTHORIZED, UNKNOWN_COMMAND, OUT_OF_MEMORY, TEMPORARY_FAILURE = 0x20, 0x81, 0x82, 0x86

Response = collections.namedtuple("Response", "opcode status opaque cas extras key value")


def request(opcode, key=b"", extras=b"", value=b"", cas=0, opaque=0, body_bytes=None):
    body = extras + key + value
    size = len(body) if body_bytes is None else body_bytes
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0, size, opaque, cas) + body


def put(key, value, opcode=SET, flags=0, expiry=0, **fields):
    return request(opcode, key, struct.pack(">II", flags, expiry), value, **fields)


def sasl(token):
    return request(SASL_AUTH, b"PLAIN", value=b"\0user\0" + token)


def statuses(responses):
    return [response.status for response in responses]


def read_response(stream):
    """Gives None once the connection has ended."""
    if not (header := stream.read(HEADER.size)):
        return None
    magic, opcode, key, extras, kind, status, size, opaque, cas = HEADER.unpack(header)
    body = stream.read(size)
    assert (magic, kind, len(body)) == (0x81, 0, size)
    return Response(
        opcode, status, opaque, cas, body[:extras], body[extras:extras + key], body[extras + key:])


class BinaryConnection(Connection):
    LAST = 0xE0DE0D  # The opaque of the request that ends an exchange.

    def __init__(self, port):
        super().__init__(port)
        self.stream = self.socket.makefile("rb")
        self.closed = False

    def exchange(self, *pieces):
        """Sends each piece by itself. Returns every response, even if the server then closes."""

        def send():
            for piece in pieces[:-1]:
                self.socket.sendall(piece)
                time.sleep(0.0002)
            self.socket.sendall(b"".join(pieces[-1:]) + request(VERSION, opaque=self.LAST))

        sender = threading.Thread(target=send)
        sender.start()
        responses = []
        while (response := read_response(self.stream)) and response.opaque != self.LAST:
            responses.append(response)
        sender.join()
        self.closed = response is None
        return responses

    def __exit__(self, *exception):
        self.stream.close()
        super().__exit__(*exception)


def binary(server):
    return BinaryConnection(server.port_of("memcached protocol"))
