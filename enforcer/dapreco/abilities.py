"""What a system could be asked to refrain from. The base itself says nothing of that."""

from __future__ import annotations

from collections.abc import Iterator

from enforcer.dapreco.conversion import Converted
from enforcer.dapreco.statements import RioAtom

#: Operations on data, in both editions' words, with whoever performs them after their own name.
_OPERATIONS = {
    "PersonalDataProcessing", "Transmit", "Communicate", "erase", "Delete", "rectify", "Rectify",
    "execute", "Execute", "register", "Register", "access", "Access", "identify", "Identify",
}  # fmt: skip
#: These name nobody, but only a system does them.
_IMPERSONAL = {"storedIn", "Store", "AttachTo"}
_OURSELVES = ("Controller", "Processor", "jointDataController")


def suppressable(rule: Converted) -> Iterator[RioAtom]:
    """Not what a person or an authority does, nor a state, a role or a kind of thing."""
    atoms = rule.atoms()
    ours = {atom.args[0] for atom in atoms if atom.name in _OURSELVES and atom.args}

    def is_ours(atom: RioAtom) -> bool:
        is_operation = atom.name in _OPERATIONS and not ours.isdisjoint(atom.args[1:2])
        return atom.reified and (is_operation or atom.name in _IMPERSONAL)

    # A capability is for all events of a name, so each of them must be ours.
    others = {atom.name for atom in atoms if not is_ours(atom)}
    return (atom for atom in atoms if atom.name not in others)
