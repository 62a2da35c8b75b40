"""Rendering the chart with real Helm."""

import json
import subprocess

import yaml

from tests.harness import ROOT, STARTER

CHART = ROOT / "deploy" / "helm"
MINIMAL = {"broker": "kafka.data:9092", "policy": STARTER.read_text()}
EVERYTHING = {
    "broker": "a.kafka:9093,b.kafka:9093",
    "name": "shop.v2",
    "policy": "ALWAYS FORALL x. A(x) IMPLIES EVENTUALLY[0,9] B(f(x))",
    "signature": "A(x:int) B(x:int)+ fun f(x:int): int",
    "functions": 'def f(x):\n    """{{ .Values }} stays text."""\n    return x\n',
    "files": {"decoders.py": "def text(data):\n    return data.decode()\n"},
    "replicas": 3,
    "cacheMB": 1024,
    "config": {
        "lead": {"main": "2s"},
        "dialect": "enfguard",
        "shard_key": "x",
        "retention": "3d",
        "replication_factor": 3,
        "sources": [{"topic": "raw", "events": [{"name": "A", "args": {"x": "value.id"}}]}],
    },
    "tls": {"enabled": True, "existingSecret": "tls", "certKey": "tls.crt", "keyKey": "tls.key"},
    "sasl": {"mechanism": "SCRAM-SHA-512", "existingSecret": "login"},
    "api": {"enabled": True, "tlsSecret": "api-tls", "tlsCaKey": "ca.crt"},
    "audit": {"enabled": True, "existingSecret": "signing"},
    "image": {"repository": "registry.example/enforcer", "pullSecrets": [{"name": "pull"}]},
    "persistence": {"storageClass": "fast"},
    "podAnnotations": {"team": "privacy"},
    "nodeSelector": {"disk": "ssd"},
    "tolerations": [{"key": "state", "operator": "Exists"}],
    "extraEnv": [{"name": "TZ", "value": "UTC"}],
    "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
    "prometheusRule": {"enabled": True, "runbookUrl": "https://docs.example/alerts"},
    "dashboard": {"enabled": True},
    "networkPolicy": {"enabled": True, "metricsFrom": [{"namespaceSelector": {}}]},
}


def helm(*args, values):
    command = ["helm", *args, CHART, "--namespace", "privacy", "--values", "-"]
    return subprocess.run(command, input=json.dumps(values), capture_output=True, text=True)


def render(values):
    """The manifests, by kind and name."""
    result = helm("template", "shop", values=values)
    assert result.returncode == 0, result.stderr
    documents = filter(None, yaml.safe_load_all(result.stdout))
    return {(each["kind"], each["metadata"]["name"]): each for each in documents}


def pod_of(manifests):
    return manifests["StatefulSet", "shop-enforcer"]["spec"]["template"]


def mounted(manifests, volume):
    """The ConfigMap of the pods' volume of that name."""
    (found,) = (each for each in pod_of(manifests)["spec"]["volumes"] if each["name"] == volume)
    return manifests["ConfigMap", found["configMap"]["name"]]
