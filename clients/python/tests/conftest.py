import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from cluster import PATIENCE, Cluster
from proxy import Proxy
from quorate import Client

_numbers = itertools.count()


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), "eu", "us", "asia") as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """Three data centres. A test may kill servers, and the next finds them running again."""
    shared_cluster.heal()
    return shared_cluster


@pytest.fixture
def connect():
    clients = []

    def connect(endpoints, timeout=PATIENCE, **options):
        clients.append(Client(endpoints, timeout=timeout, **options))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()


@pytest.fixture
def db(cluster, connect):
    return connect(cluster.endpoints)


@pytest.fixture
def other(cluster, connect):
    """A second client, at another server."""
    return connect(cluster.endpoints[::-1])


@pytest.fixture
def create(other):
    """Makes a relation with a name of its own. `db` has yet to learn of it."""

    def create(guarantee="tunable", key=None, value=None, **options):
        name = f"relation_{next(_numbers)}"
        key, value = key or {"id": "int"}, value or {"n": "int", "note": "string"}
        other.create_relation(name, key=key, value=value, guarantee=guarantee, **options)
        return name

    return create


@pytest.fixture
def proxy(cluster):
    """It leads to eu."""
    with closing(Proxy(cluster.addresses["eu"])) as proxy:
        yield proxy


@pytest.fixture
def background():
    pool = ThreadPoolExecutor(16)
    yield pool.submit
    pool.shutdown(wait=False)
