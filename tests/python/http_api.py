"""Has schemathesis test the HTTP API of a `quorate dev` against the description that it serves."""

import os
import subprocess
import tempfile
from pathlib import Path

from dev_cluster import dev_cluster

SETTINGS = Path(__file__).with_name("schemathesis.toml").resolve()


def main() -> None:
    with dev_cluster() as cluster, tempfile.TemporaryDirectory() as scratch:
        columns = ["--key=name:string", "--value=hits:int,note:json"]
        cluster.kvctl("relation", "create", "counters", *columns, "--guarantee=serializable")
        cluster.kvctl("write", "kv", "greeting", "hello")
        cluster.kvctl("write", "counters", "home", "1", '{"nested":[true]}')

        url = f"http://{cluster.address}/v1/openapi.json"
        subprocess.check_call(
            ["schemathesis", "--config-file", str(SETTINGS), "run", url],
            # It keeps caches in its working directory.
            cwd=scratch,
            env=os.environ | {"no_proxy": "*"},
        )


if __name__ == "__main__":
    main()
