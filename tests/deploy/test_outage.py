"""The chart's alerts fire from a real worker's metrics. Only their minutes are made seconds."""

import re

import pytest
import yaml

from tests.deploy.chart import render
from tests.deploy.prometheus import prometheus
from tests.harness import STARTER, wait_for
from tests.harness.apache import ApacheKafka
from tests.harness.deployment import Deployment, event


@pytest.mark.timeout(400)
def test_alerts_fire_when_the_broker_is_away(java, tmp_path):
    rules = render({"prometheusRule": {"enabled": True}})["PrometheusRule", "shop-enforcer"]["spec"]
    (tmp_path / "rules.yaml").write_text(re.sub(r"\b(\d+)m\b", r"\1s", yaml.safe_dump(rules)))
    settings = {"resend_after": 1, "services": '{"erase": ["billing"]}'}
    with ApacheKafka(tmp_path / "kafka") as broker, Deployment(broker.address, tmp_path) as on:
        policy = tmp_path / "quick.policy"
        policy.write_text(STARTER.read_text().replace("within 1 month", "within 1 second"))
        worker = on.start(policy, **settings).ready()
        (listening,) = worker.logged("listening")
        with prometheus([f"127.0.0.1:{listening['port']}"], tmp_path, ["rules.yaml"]) as query:

            def firing():
                names = (rule["alert"] for rule in rules["groups"][0]["rules"])
                selector = 'ALERTS{{alertstate="firing", alertname="{}"}}'
                return {n.removeprefix("Enforcer") for n in names if query(selector.format(n))}

            def await_firing(*names):
                wait_for(
                    lambda: firing() >= set(names), lambda: f"{names}, but {firing()}", pause=0.5
                )

            wait_for(lambda: query("enforcer_ready") == [1], "a scrape")
            # Until that first scrape, the worker rightly counts as down.
            wait_for(lambda: firing() == set(), lambda: f"{firing()} to end", 15)
            on.send(b"not json")
            await_firing("RecordRejected")
            on.send(event("erasure_request", subject="ann"))
            await_firing("CommandOverdue", "ServiceOverdue")
            assert not firing() & {"NotReady", "ClockStalled"}

            broker.stop()
            await_firing("NotReady", "ClockStalled", "CommandOverdue", "ServiceOverdue")
            assert "the broker does not answer" in worker.await_status(503)
            assert len(query("enforcer_clock_timestamp_seconds")) == 4
            broker.start()
            worker.await_status(200, timeout=90)
            wait_for(lambda: not firing() & {"NotReady", "ClockStalled"}, "the alerts to end")
