"""Starts the programs under test, on loopback, and talks to them."""

import contextlib
import json
import os
import pathlib
import re
import signal
import socket
import socketserver
import subprocess
import tempfile
import threading
import time

ROOT = pathlib.Path(__file__).resolve().parents[2]
PATIENCE = 60  # Far beyond any healthy wait, in seconds.


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def run(*command, **options):
    return subprocess.run(
        [str(word) for word in command],
        capture_output=True,
        text=True,
        timeout=4 * PATIENCE,
        **options,
    )


_port_holders = []


def free_port():
    """A loopback port on which nothing listens.

    Until this process ends, the kernel gives it to nobody else, but a server that sets SO_REUSEADDR
    may bind it by number.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    _port_holders.append(holder)
    return holder.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def serving(server):
    """Runs a server from socketserver or http.server meanwhile, and yields its address."""
    with server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def listening(handle, port=0, join=True):
    """Gives each connection to `handle`, on a thread that it joins at the end if told to."""

    class Listener(socketserver.ThreadingTCPServer):
        allow_reuse_address = True
        daemon_threads = not join

    return serving(Listener(("127.0.0.1", port), lambda connection, *_: handle(connection)))


class Process:
    def __init__(self, *command, **options):
        self._log = tempfile.NamedTemporaryFile()
        self.process = subprocess.Popen(
            [str(word) for word in command], stdout=self._log, stderr=self._log, **options
        )

    def log(self):
        return pathlib.Path(self._log.name).read_text()

    def wait_until(self, condition):
        def checked():
            assert self.process.poll() is None, self.log()
            return condition()

        return eventually(checked)

    @contextlib.contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.terminate()
        self.process.wait(PATIENCE)
        log = self.log()
        self._log.close()
        assert "Sanitizer" not in log and "runtime error" not in log, log


class Server(Process):
    def __init__(self, *flags, **options):
        super().__init__(
            "leasekv-server", "--port=0", "--memory=32MiB", "--threads=2", *flags, **options
        )
        self.wait_until(lambda: re.search(r"listening on .*\n", self.log()))
        self.port = self.port_of("listening")
        self.address = f"127.0.0.1:{self.port}"

    def port_of(self, service):
        return int(re.search(service + r" on \S+:(\d+)", self.log())[1])

    def cli(self, *words, **options):
        return run(
            "leasekv-cli", f"--server={self.address}", f"--timeout={PATIENCE}s", *words, **options
        )

    def bench(self, *flags):
        done = run(
            "leasekv-bench", f"--server={self.address}", f"--timeout={PATIENCE}s", "--json", *flags
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def stats(self):
        return json.loads(self.cli("stats", "--json").stdout)

    def memcached(self):
        return Connection(self.port_of("memcached protocol"))


def port_of_a_trusted_server():
    """The --port of a server that has just been killed, and until when a client may trust it."""
    flag = f"--port={free_port()}"
    with Server(flag) as former:
        asked = time.monotonic()
        assert former.cli("get", "key").returncode == 1
        former.process.kill()
    return flag, asked + 2


class Connection:
    """To a port that speaks memcached's protocol."""

    END = b"EN kend-of-exchange\r\n"

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def exchange(self, *pieces):
        """Sends each piece by itself, and returns every reply."""

        def send():
            for piece in pieces:
                self.socket.sendall(piece)
                time.sleep(0.0002 if len(pieces) > 1 else 0)
            self.socket.sendall(b"mg end-of-exchange k\r\n")

        sender = threading.Thread(target=send)
        sender.start()
        replies = self.read_until(self.END)
        sender.join()
        assert replies.endswith(self.END), replies[-200:]
        return replies[: -len(self.END)]

    def read_until(self, end=None):
        received = bytearray()
        while not (end and received.endswith(end)) and (part := self.socket.recv(1 << 20)):
            received += part
        return bytes(received)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.socket.close()


def store(key, value, verb=b"set", rest=b""):
    return b"%s %s 0 0 %d%s\r\n%s\r\n" % (verb, key, len(value), rest, value)


def refusal(*flags):
    """Why a server with these flags does not start."""
    done = run("leasekv-server", "--port=0", "--memory=1MiB", *flags)
    assert done.returncode == 2, done.stderr
    return done.stderr
