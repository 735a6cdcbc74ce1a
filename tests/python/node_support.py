"""Runs JavaScript that uses the packages of tests/clients/package.json."""

import functools
import os

from support import ROOT, run


@functools.cache
def _modules():
    done = run(ROOT / "tests/clients/install.sh")
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def run_node(*words):
    """Returns the output of `node WORDS`, which must succeed.

    A script finds the packages with `require`, but not with `import`.
    """
    done = run("node", *words, env={**os.environ, "NODE_PATH": _modules()})
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
