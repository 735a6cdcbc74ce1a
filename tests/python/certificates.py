"""Makes certificates for 127.0.0.1, under an authority of the test's own."""

import itertools
import pathlib
import ssl
import typing

from support import run

EC, RSA = ("ec", "-pkeyopt", "ec_paramgen_curve:P-256"), ("rsa:2048",)


class Pair(typing.NamedTuple):
    chain: pathlib.Path
    key: pathlib.Path

    @property
    def flags(self):
        return f"--tls_cert_file={self.chain}", f"--tls_key_file={self.key}"


class Authority:
    """Clients trust only its root, so a server must send the intermediate certificate too."""

    def __init__(self, folder):
        self._folder = folder
        self._numbers = itertools.count()
        self.root = self._make("root", EC)
        self._intermediate = self._make("intermediate", EC, self.root)

    def _make(self, name, kind, issuer=None, *extensions):
        stem = self._folder / f"{name}-{next(self._numbers)}"
        pair = Pair(stem.with_suffix(".pem"), stem.with_suffix(".key"))
        words = ["-CA", issuer.chain, "-CAkey", issuer.key] if issuer else []
        for extension in extensions or ["keyUsage=critical,keyCertSign"]:
            words += "-addext", extension
        run("openssl", "req", "-x509", "-nodes", "-newkey", *kind, "-subj", f"/CN={name}",
            "-out", pair.chain, "-keyout", pair.key, *words, check=True)
        return pair

    def issue(self, name="server", kind=EC):
        pair = self._make(name, kind, self._intermediate, "subjectAltName=IP:127.0.0.1",
                          "basicConstraints=critical,CA:FALSE")
        pair.chain.write_text(pair.chain.read_text() + self._intermediate.chain.read_text())
        return pair

    def client_context(self, version=None):
        context = ssl.create_default_context(cafile=self.root.chain)
        if version:
            context.minimum_version = context.maximum_version = version
        return context
