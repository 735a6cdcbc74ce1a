"""Speaks Redis's protocol, to the Redis port or to Valkey."""

import dataclasses
import socket
import threading

from support import PATIENCE, ROOT, Process, Server, free_port, listens, run


class Valkey(Process):
    def __init__(self, *flags):
        found = run(ROOT / "tests/clients/conda.sh", "valkey")
        assert found.returncode == 0, found.stderr
        self.redis_port = free_port()
        super().__init__(
            f"{found.stdout.strip()}/valkey-server",
            *("--bind", "127.0.0.1", "--port", self.redis_port, "--save", ""),
            *flags,
        )
        self.wait_until(lambda: listens(self.redis_port))


class RedisServer(Server):
    def __init__(self, *flags, **options):
        super().__init__("--redis_port=0", *flags, **options)
        self.redis_port = self.port_of("redis protocol")


@dataclasses.dataclass(frozen=True)
class Failure:
    text: str


@dataclasses.dataclass(frozen=True)
class Push:
    items: list


def encode(*words):
    parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n%s" % (len(parts), b"".join(b"$%d\r\n%s\r\n" % (len(p), p) for p in parts))


class Resp:
    """A connection. Calling it sends one command, and gives the reply."""

    def __init__(self, port, protocol=2):
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")
        self.pushes = []
        if protocol == 3:
            assert self("HELLO", 3)[b"proto"] == 3

    def __call__(self, *words):
        self.socket.sendall(encode(*words))
        return self.reply()

    def pipeline(self, commands, read=None):
        """Reads while it sends, so that there may be any number."""
        request = b"".join(encode(*words) for words in commands)
        sender = threading.Thread(target=self.socket.sendall, args=[request])
        sender.start()
        replies = [(read or self.reply)() for _ in commands]
        sender.join()
        return replies

    def reply(self):
        while isinstance(message := self.message(), Push):
            self.pushes.append(message.items)
        return message

    def message(self):
        return _decode(self.raw())

    def raw(self):
        """The next message as it was sent: its bytes, or a list of its head and its items."""
        line = self.input.readline()
        assert line.endswith(b"\r\n"), f"the connection has ended: {line}"
        kind = line[:1]
        if kind in b"$=" and line != b"$-1\r\n":
            return line + self.input.read(int(line[1:]) + 2)
        if kind in b"*%~>":
            return [line] + [self.raw() for _ in range(int(line[1:]) * (2 if kind == b"%" else 1))]
        return line

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.input.close()
        self.socket.close()


def _decode(raw):
    if isinstance(raw, list):
        head, items = raw[0], [_decode(item) for item in raw[1:]]
        if head.startswith(b"%"):
            return dict(zip(items[::2], items[1::2]))
        return None if head == b"*-1\r\n" else Push(items) if head.startswith(b">") else items
    if raw in (b"$-1\r\n", b"_\r\n"):
        return None
    kind, text = raw[:1], raw[1:-2]
    if kind in b"$=":
        return text.partition(b"\r\n")[2].removeprefix(b"txt:" if kind == b"=" else b"")
    return int(text) if kind == b":" else Failure(text.decode()) if kind == b"-" else text.decode()
