"""A multiset in order, as a tree of stored rows. A change or a look by rank takes log time."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from itertools import accumulate
from typing import Any

from enforcer.engine.runtime.rows import Node
from enforcer.model.storage import Rows
from enforcer.model.values import Row

WIDTH = 48


class Ordered:
    """Nodes split when they grow and go when they are empty. The caller keeps the root."""

    def __init__(
        self, root: Node, serial: int, nodes: Rows, group: Row, rank: Callable[[Any], Any] | None
    ) -> None:
        self.root = root
        #: The number of the newest node.
        self.serial = serial
        self._nodes = nodes
        self._group = group
        self._rank = rank

    def at(self, rank: int) -> Any:
        node = self.root
        while True:
            totals = list(accumulate(node.sizes, initial=0))
            index = bisect_right(totals, rank) - 1
            if not node.children:
                return node.values[index]
            node, rank = self._child(node, index), rank - totals[index]

    def change(self, value: Any, by: int) -> None:
        root = self._changed(self.root, value, self._rank(value) if self._rank else value, by)
        while len(root.sizes) > WIDTH:
            root = self._over(root, None)
        while len(root.children) == 1:
            only, root = root.children[0], self._child(root, 0)
            del self._nodes[*self._group, only]
        self.root = root

    def _child(self, node: Node, index: int) -> Node:
        child: Node = self._nodes.get((*self._group, node.children[index]))
        return child

    def _changed(self, node: Node, value: Any, rank: Any, by: int) -> Node:
        values, sizes, children = node
        if not children:
            index = bisect_left(values, rank, key=self._rank)
            found = index < len(values) and values[index] == value
            size = by + (sizes[index] if found else 0)
            return _spliced(node, index, index + found, Node((value,), (size,)) if size else Node())
        index = bisect_right(values, rank, 1, key=self._rank) - 1
        child = self._changed(self._child(node, index), value, rank, by)
        if 0 < len(child.sizes) <= WIDTH:
            self._nodes[*self._group, children[index]] = child
            return Node(values, (*sizes[:index], sizes[index] + by, *sizes[index + 1 :]), children)
        del self._nodes[*self._group, children[index]]
        return _spliced(node, index, index + 1, self._over(child, values[index]))

    def _over(self, node: Node, least: Any) -> Node:
        """Store ``node`` in pieces, and return a node that leads to them."""
        count = -(-len(node.sizes) // WIDTH)
        cuts = [len(node.sizes) * n // (count or 1) for n in range(count + 1)]
        pieces = [Node(*(f[cuts[n] : cuts[n + 1]] for f in node)) for n in range(count)]
        numbers = tuple(range(self.serial + 1, self.serial + 1 + count))
        self.serial += count
        for number, piece in zip(numbers, pieces, strict=True):
            self._nodes[*self._group, number] = piece
        values = [piece.values[0] for piece in pieces]
        values[:1] = values[:1] if least is None or not pieces else [least]
        return Node(tuple(values), tuple(sum(piece.sizes) for piece in pieces), numbers)


def _spliced(node: Node, start: int, end: int, new: Node) -> Node:
    return Node(
        node.values[:start] + new.values + node.values[end:],
        node.sizes[:start] + new.sizes + node.sizes[end:],
        node.children[:start] + new.children + node.children[end:],
    )


class DraftNodes(dict[Row, Any]):
    """Changes to stored rows that are never stored."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def __missing__(self, key: Row) -> Any:
        return self._rows.get(key)

    get = dict.__getitem__  # type: ignore[assignment]

    def __delitem__(self, key: Row) -> None:
        self[key] = None
