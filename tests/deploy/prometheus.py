"""A real Prometheus, on loopback."""

import contextlib
import json
import subprocess
import urllib.parse

from tests.harness import free_port
from tests.harness.deployment import http_get


@contextlib.contextmanager
def prometheus(addresses, folder, rule_files=()):
    """Yield a function from a query to its values."""
    targets = {"targets": addresses, "labels": {"namespace": "privacy"}}
    job = {"job_name": "shop-enforcer", "scrape_interval": "1s", "static_configs": [targets]}
    config = {"scrape_configs": [job], "rule_files": rule_files}
    config["global"] = {"evaluation_interval": "1s"}
    (folder / "prometheus.json").write_text(json.dumps(config))
    address = f"127.0.0.1:{free_port()}"
    options = [
        "--config.file=prometheus.json",
        "--storage.tsdb.path=tsdb",
        f"--web.listen-address={address}",
    ]
    server = subprocess.Popen(["prometheus", *options], cwd=folder, stderr=subprocess.DEVNULL)

    def query(expression):
        with contextlib.suppress(OSError):
            status, body = http_get(
                f"http://{address}/api/v1/query?query={urllib.parse.quote(expression)}"
            )
            assert status in (200, 503), body
            return (
                [float(each["value"][1]) for each in json.loads(body)["data"]["result"]]
                if status == 200
                else []
            )
        return []

    try:
        yield query
    finally:
        server.kill()
        server.wait()
