"""Fixtures that several suites use."""

import pytest
from cluster_support import Etcd


@pytest.fixture(scope="module")
def etcd():
    with Etcd() as etcd:
        yield etcd
