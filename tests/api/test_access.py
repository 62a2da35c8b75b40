"""The API is shut unless it is set up, and then it can be limited and encrypted."""

import asyncio
import os
import signal
import subprocess
import time

import pytest
from aiohttp import web

from enforcer.api import peers
from enforcer.api.access import Refusal
from enforcer.api.owner import ShardOutcome, ShardRequest
from enforcer.client import Api, AsyncClient, Client, NotDelivered
from enforcer.cluster.status import Contact
from tests.api.conftest import SHOP
from tests.harness import wait_for
from tests.harness.deployment import TOKEN, consent


def test_it_does_not_open_without_a_token_of_its_own(on_embedded):
    on, same = on_embedded, on_embedded.folder / "api_token"
    assert "needs an `api_token_file`" in on.start(SHOP, api_port=0).refusal()
    on.serve_api()
    assert "tokens of its own" in on.start(SHOP, api_inspect_token_file=same).refusal()
    assert "unknown event" in on.start(SHOP, authzen='[{"name": "x"}]').refusal()
    same.write_text(" \n")
    assert "is empty" in on.start(SHOP).refusal()
    del on.settings["api_port"]
    assert not on.start(SHOP).ready().logged("serving the API")


def test_tls_between_all_and_a_rate_limit(on_embedded):
    on, files = on_embedded, {n: on_embedded.folder / f"{n}.pem" for n in ("cert", "key")}
    command = (
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=IP:127.0.0.1"
    )
    options = ["-keyout", files["key"], "-out", files["cert"]]
    subprocess.run([*command.split(), *options], check=True, capture_output=True)
    on.serve_api(api_tls_cert_file=files["cert"], api_tls_key_file=files["key"], api_rate_limit=50)
    on.await_balance(*(workers := [on.start(SHOP, data=name) for name in "ab"]))
    url, asked = workers[0].api, {"item": "email", "purpose": "ads"}
    with Client(api=Api(url, token=TOKEN, ca_file=str(files["cert"]))) as client:
        assert {client.ask("use", subject=f"s{n}", **asked).rule for n in range(20)} == {
            "lawful_use"
        }
        assert workers[0].metric("api_decisions_total", path="passed_on") > 0
        wait_for(
            lambda: "429" in client.ask("use", subject="s", **asked).reason, "the limit", pause=0
        )
    with Client(api=Api(url, token=TOKEN)) as client:
        assert "CERTIFICATE_VERIFY_FAILED" in client.ask("use", subject="s", **asked).reason


def test_workers_take_only_signed_requests_and_signed_outcomes():
    async def outcome_from(secret, answering_with):
        async def handle(request):
            signature = request.headers[peers.SIGNATURE]
            with pytest.raises(Refusal):
                peers.open_request(b"another", signature, await request.read())
            assert peers.open_request(secret, signature, await request.read()).shard == 3
            body, signed = peers.seal_outcome(answering_with, signature, ShardOutcome([b"yes"]))
            return web.Response(body=body, headers={peers.SIGNATURE: signed})

        server = await asyncio.get_running_loop().create_server(web.Server(handle), "127.0.0.1", 0)
        caller, url = peers.Peers(None), f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        try:
            return await caller.run(Contact(url, secret), ShardRequest(3, {}, 5))
        finally:
            await caller.close()
            server.close()

    assert asyncio.run(outcome_from(b"secret", b"secret")) == ShardOutcome([b"yes"])
    assert asyncio.run(outcome_from(b"secret", b"a guess")) is None


def test_the_clients_keep_their_order_and_refuse_with_no_answer(on_embedded, monkeypatch):
    on = on_embedded.serve_api(api_timeout=1, session_timeout=60)
    worker = on.start(SHOP).ready()
    monkeypatch.setenv("ENFORCER_API_URL", worker.api)
    monkeypatch.setenv("ENFORCER_API_TOKEN_FILE", str(on.settings["api_token_file"]))
    asked = {"item": "email", "purpose": "ads"}

    async def story(client, subject):
        await client.report("consent", subject=subject, purpose="ads")
        first = await client.ask("use", subject=subject, **asked)
        await client.report("withdrawal", subject=subject, purpose="ads")
        return bool(first), bool(await client.dry_run("use", subject=subject, **asked))

    async def stories():
        async with AsyncClient(timeout=20) as client:
            return set(await asyncio.gather(*(story(client, f"s{n}") for n in range(40))))

    assert asyncio.run(stories()) == {(True, False)}
    with Client(on.name, on.broker, api=worker.api) as client:
        informed = []
        client.on("inform")(lambda command: informed.append(command.args["subject"]))
        assert client.ask("visit", subject="ann").revision
        wait_for(lambda: client.handle(0.5) or informed, "the command")
        worker.await_metric("unconfirmed_commands", 0)
        with pytest.raises(NotDelivered, match="unknown event"):
            client.report("consnet")
        client.report("consent", subject="ann", purpose="ads")
        # With its router stopped, the shard's state soon grows stale.
        os.kill(router := worker.pids[1], signal.SIGSTOP)
        time.sleep(1.2)
        stale = client.ask("use", subject="ann", **asked)
        status, _ = worker.post("/v1/decide", consent("bob"))
        os.kill(router, signal.SIGCONT)
        assert (bool(stale), stale.rule, status) == (False, None, 503)
        wait_for(lambda: client.ask("use", subject="ann", **asked), "fresh state")
        worker.stop()
        assert not client.ask("use", subject="ann", **asked)
