"""The order in which a sweep marginalises a pulsar's columns.

A step in one process needs only the Schur complement on that process's columns, with all the others
marginalised. To get each in turn, split the processes into two sets, marginalise one set, go on within
the other, and then swap. That costs about as much as two and a half factorisations of the whole matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

# In operations: the cost of any call into LAPACK, and of moving each entry of a matrix about.
_CALL, _ENTRY = 1e5, 60


def work(size: float) -> float:
    """About how many operations it takes to factorise a matrix."""
    return size**3 / 3 + _ENTRY * size**2 + _CALL


@dataclass(frozen=True, eq=False)
class Node:
    """The columns that some blocks of parameters need. A leaf has the number of its `block`."""

    columns: np.ndarray
    children: tuple["Node", ...] = ()
    block: int = -1
    last: bool = False  # whether the last block is in it

    @property
    def cost(self) -> float:
        """About how many operations the eliminations below this node take."""
        size, kept = len(self.columns), [len(child.columns) for child in self.children]
        own = sum(work(size) - each**3 / 3 for each in kept if each < size)
        return own + sum(child.cost for child in self.children)


def tree_of(blocks: Sequence[np.ndarray], size: int) -> Node:
    """Join the two smallest sets of columns until one is left. The last of `blocks` is reached last."""
    nodes = [Node(columns, (), number, number == len(blocks) - 1) for number, columns in enumerate(blocks)]
    while len(nodes) > 1:
        sets = [set(node.columns.tolist()) for node in nodes]
        a, b = min(
            combinations(range(len(nodes)), 2),
            key=lambda ab: work(len(sets[ab[0]] | sets[ab[1]])) - work(len(sets[ab[0]] & sets[ab[1]])),
        )
        pair = tuple(sorted((nodes[a], nodes[b]), key=lambda node: node.last))
        joined = Node(np.union1d(pair[0].columns, pair[1].columns), pair, last=pair[1].last)
        nodes = [*(node for node in nodes if node not in pair), joined]
    return Node(np.arange(size), (nodes[0],), last=True)
