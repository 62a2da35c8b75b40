import json
import re

import kubernetes_validate
import pytest

from enforcer import __version__
from enforcer.config.settings import Settings, load_settings
from tests.deploy.chart import CHART, EVERYTHING, MINIMAL, helm, mounted, pod_of, render
from tests.harness import ROOT

OWN_CONFIG_MAP = {"policyConfigMap": {"name": "ours"}, "persistence": {"enabled": False}}


@pytest.mark.parametrize("values", [{}, MINIMAL, EVERYTHING, OWN_CONFIG_MAP])
def test_it_lints_and_its_manifests_pass_strict_validation(values, tmp_path):
    linted = helm("lint", "--strict", values=values)
    assert linted.returncode == 0, linted.stdout
    manifests = render(values)
    for manifest in manifests.values():
        # The operator's kinds have no schema here. promtool checks the rules.
        if not manifest["apiVersion"].startswith("monitoring.coreos.com"):
            assert kubernetes_validate.validate(manifest, "1.33", strict=True)
    config = tmp_path / "enforcer.toml"
    config.write_text(mounted(manifests, "config")["data"]["enforcer.toml"])
    assert load_settings(str(config), {}).name == values.get("name", "shop")


def test_everything_on_has_every_kind_and_keeps_users_text():
    manifests = render(EVERYTHING)
    assert sorted(kind for kind, _ in manifests) == [
        *["ConfigMap"] * 3,
        *("NetworkPolicy", "PodDisruptionBudget", "PrometheusRule", "Secret"),
        *("Service", "Service", "ServiceMonitor", "StatefulSet"),
    ]
    assert mounted(manifests, "policy")["data"]["functions.py"] == EVERYTHING["functions"]
    dashboard = manifests["ConfigMap", "shop-enforcer-dashboard"]["data"]["enforcer.json"]
    assert dashboard == (CHART / "files" / "dashboard.json").read_text()
    (container,) = pod_of(manifests)["spec"]["containers"]
    assert container["resources"]["limits"]["memory"] == "1664Mi"
    assert container["image"] == f"registry.example/enforcer:{__version__}"


def test_the_api_is_shut_by_default_and_then_open_only_to_its_namespace():
    assert [name for _, name in render(MINIMAL) if name.endswith("-api")] == []
    manifests = render({"api": {"enabled": True}, "networkPolicy": {"enabled": True}})
    tokens = manifests["Secret", "shop-enforcer-api"]["data"]
    assert len(set(tokens.values())) == 2
    policy = manifests["NetworkPolicy", "shop-enforcer"]["spec"]
    workers = {"podSelector": policy["podSelector"]}
    assert policy["ingress"][1]["from"] == [{"podSelector": {}}, workers]
    assert policy["egress"][0]["to"] == [workers]


@pytest.mark.parametrize(
    ("sasl", "ports"),
    [
        ({"mechanism": "AWS_MSK_IAM", "awsRegion": "eu-west-1"}, [443, 80, 8081]),
        (
            {"mechanism": "OAUTHBEARER", "existingSecret": "a", "tokenUrl": "https://id/t"},
            [8081, 443],
        ),
    ],
)
def test_a_managed_cluster_and_a_registry_can_be_reached(sasl, ports, tmp_path):
    values = {
        "sasl": sasl,
        "serviceAccountName": "role",
        "schemaRegistry": {"url": "http://schemas:8081", "existingSecret": "schemas"},
        "config": {"kafka_options": {"socket.keepalive.enable": True, "linger.ms": 5}},
        "networkPolicy": {"enabled": True},
    }
    manifests = render(values)
    assert kubernetes_validate.validate(
        manifests["StatefulSet", "shop-enforcer"], "1.33", strict=True
    )
    (config := tmp_path / "enforcer.toml").write_text(
        mounted(manifests, "config")["data"]["enforcer.toml"]
    )
    settings = load_settings(str(config), {"sasl_username": "from the Secret"})
    connection, registry = settings.connection, settings.registry
    assert (connection.aws_region, connection.oauth_token_url) == (
        sasl.get("awsRegion"),
        sasl.get("tokenUrl"),
    )
    assert connection.kafka_options == {"socket.keepalive.enable": True, "linger.ms": 5}
    assert type(connection.kafka_options["linger.ms"]) is int
    assert registry.password_file == "/etc/enforcer/registry/password"
    assert pod_of(manifests)["spec"]["serviceAccountName"] == "role"
    egress = manifests["NetworkPolicy", "shop-enforcer"]["spec"]["egress"]
    assert [each["port"] for each in egress[-1]["ports"]] == ports


def test_strict_validation_would_notice_a_misspelt_field():
    manifest = render({})["StatefulSet", "shop-enforcer"]
    manifest["spec"]["replica"] = 2
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest, "1.33", strict=True)


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"broker": "kafka"}, "broker"),
        ({"replica": 2}, "replica"),
        ({"mode": "watch"}, "mode"),
        ({"partitions": 0}, "partitions"),
        ({"config": {"skwe": 1}}, "skwe"),
        ({"terminationGracePeriodSeconds": 5}, "terminationGracePeriodSeconds"),
        ({"cacheMB": 1024, "resources": {"memoryMB": 1024}}, "at least 1664"),
        ({"sasl": {"mechanism": "PLAIN"}}, "go together"),
        ({"sasl": {"mechanism": "OAUTHBEARER", "existingSecret": "a"}}, "sasl.tokenUrl"),
        ({"sasl": {"mechanism": "AWS_MSK_IAM"}}, "needs sasl.awsRegion"),
        ({"tls": {"existingSecret": "tls"}}, "needs tls.enabled"),
        (MINIMAL | OWN_CONFIG_MAP, "not both"),
    ],
)
def test_bad_values_are_refused(values, complaint):
    result = helm("template", "shop", values=values)
    assert (result.returncode, complaint in result.stderr) == (1, True), result.stderr


def test_a_change_of_policy_or_config_rolls_the_pods_and_a_change_of_replicas_does_not():
    edits = [{}, {"policy": MINIMAL["policy"] + "\n# edited"}, {"mode": "monitor"}, {"replicas": 5}]
    pods = [pod_of(render(MINIMAL | edit))["metadata"] for edit in edits]
    assert [pod == pods[0] for pod in pods] == [True, False, False, True]
    revised = {"policyConfigMap": {"name": "ours", "revision": "2"}}
    assert pod_of(render(revised))["metadata"] != pod_of(render(OWN_CONFIG_MAP))["metadata"]


@pytest.mark.parametrize(
    ("volume", "edit"), [("policy", {"policy": "rule broken"}), ("config", {"mode": "monitor"})]
)
def test_an_old_pod_that_restarts_after_an_upgrade_keeps_what_it_had(volume, edit):
    before, after = (mounted(render(MINIMAL | each), volume) for each in ({}, edit))
    assert before["metadata"]["name"] != after["metadata"]["name"]
    assert before["metadata"]["annotations"]["helm.sh/resource-policy"] == "keep"


def test_every_container_is_locked_down():
    pod = pod_of(render(EVERYTHING))["spec"]
    assert f"USER {pod['securityContext']['runAsUser']}:" in (ROOT / "Dockerfile").read_text()
    for container in pod["initContainers"] + pod["containers"]:
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


def test_the_notes_say_how_to_go_on():
    notes = helm("install", "shop", "--dry-run=client", values={}).stdout.partition("NOTES:")[2]
    assert "shop.events" in notes
    assert "No policy was given" in notes


def test_the_schema_knows_each_setting_that_the_chart_leaves_to_the_user():
    schema = json.loads((CHART / "values.schema.json").read_text())
    templates = "".join(path.read_text() for path in (CHART / "templates").iterdir())
    set_by_chart = {
        key
        for key in Settings.model_fields
        if re.search(f'"{key}"|ENFORCER_{key.upper()}', templates)
    }
    rest = set(Settings.model_fields) - set_by_chart - {"sasl_password", "schema_registry_password"}
    assert rest <= set(schema["properties"]["config"]["properties"]) <= set(Settings.model_fields)
