"""A small shop on SQLite that keeps the promises of policies/starter.policy.

    enforcer run policies/starter.policy --lead erasure=30d &
    python examples/shop/shop.py serve &
    python examples/shop/shop.py sign-up ann ann@example.org
    python examples/shop/shop.py advertise ann
    python examples/shop/shop.py forget ann

The ENFORCER_* variables say where the enforcer is, and SHOP_DATABASE where the data is.
"""

import contextlib
import os
import sqlite3
import sys
import time
from collections.abc import Callable, Iterator

from enforcer.client import Client, Command, Denied

SCHEMA = """
CREATE TABLE IF NOT EXISTS customers (name TEXT PRIMARY KEY, email TEXT, created INTEGER);
CREATE TABLE IF NOT EXISTS orders (name TEXT, article TEXT, created INTEGER);
"""


class Shop:
    def __init__(self, path: str, client: Client, clock: Callable[[], float] = time.time) -> None:
        self._path = path
        self._client = client
        self._clock = clock
        with self._database() as database:
            database.executescript(SCHEMA)
        client.on("erase")(self._erase)

    @contextlib.contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(sqlite3.connect(self._path)) as database, database:
            # Otherwise deleted rows linger in the file's free pages.
            database.execute("PRAGMA secure_delete = ON")
            yield database

    def sign_up(self, name: str, email: str) -> None:
        with self._database() as database:
            row = (name, email, int(self._clock()))
            database.execute("INSERT OR REPLACE INTO customers VALUES (?, ?, ?)", row)
        self._client.report("consent", subject=name, purpose="ads")

    def order(self, name: str, article: str) -> None:
        with self._database() as database:
            row = (name, article, int(self._clock()))
            database.execute("INSERT INTO orders VALUES (?, ?, ?)", row)

    def opt_out(self, name: str) -> None:
        self._client.report("withdrawal", subject=name, purpose="ads")

    def forget(self, name: str) -> None:
        """Only report the request. The enforcer sees to it that the erasure follows."""
        self._client.report("erasure_request", subject=name)

    def advertise(self, name: str) -> str:
        try:
            with (
                self._client.guard("use", subject=name, item="email", purpose="ads"),
                self._database() as database,
            ):
                found = database.execute("SELECT email FROM customers WHERE name = ?", [name])
                return "".join(f"sent an offer to {email}" for (email,) in found)
        except Denied as denied:
            return f"sent nothing: {denied.decision.reason}"

    def _erase(self, command: Command) -> None:
        # The command may come late or twice. What a returning customer has made since must stay.
        doomed = (command.args["subject"], command.ts)
        with self._database() as database:
            database.execute("DELETE FROM orders WHERE name = ? AND created <= ?", doomed)
            database.execute("DELETE FROM customers WHERE name = ? AND created <= ?", doomed)


def main(action: str = "help", *args: str) -> None:
    if action not in ("serve", "sign-up", "order", "opt-out", "forget", "advertise"):
        sys.exit(__doc__)
    with Client(os.getenv("ENFORCER_NAME", "enforcer")) as client:
        shop = Shop(os.getenv("SHOP_DATABASE", "shop.db"), client)
        if action == "serve":
            client.serve()
        else:
            print(getattr(shop, action.replace("-", "_"))(*args) or "done")


if __name__ == "__main__":
    main(*sys.argv[1:])
