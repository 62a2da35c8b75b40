"""State or events that would be lost, and whether the operator has accepted that."""

from __future__ import annotations

from enforcer.diagnostics import StateError
from enforcer.engine import recovered
from enforcer.plan.deployed import DeployedPolicy
from enforcer.plan.layout import Layout


class Losses:
    def __init__(self, policy: DeployedPolicy, accepted_revision: str | None) -> None:
        self._policy = policy
        self.are_accepted = accepted_revision == policy.revision
        self.how_to_accept = f"to go on all the same, start with `--accept-loss {policy.revision}`"

    def after(self, earlier: Layout) -> list[str]:
        """What this policy loses when it takes over the state of ``earlier``."""
        policy = self._policy
        kept = set(recovered(policy.specification, policy.shard_plan, policy.layout, earlier))
        return list(policy.layout.losses(earlier, kept))

    def check_takeover(self, earlier: Layout) -> None:
        """Refuse to go on from the state of another policy if something would be lost."""
        losses = self.after(earlier)
        if losses and not self.are_accepted:
            raise StateError(
                f"this policy cannot go on from the stored state of revision {earlier.revision}: "
                + "; ".join(losses),
                help=[self.how_to_accept, "or say with `carry` what the new state starts from"],
            )
