"""Binary dimension trees, written as nested pairs of modes."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Mapping
from typing import Any

from tnlayers.core._kernels import _checks

Tree = Any  # a mode, or a pair of trees


def balanced(start: int, stop: int) -> Tree:
    middle = (start + stop) // 2
    return start if stop - start == 1 else (balanced(start, middle), balanced(middle, stop))


@functools.lru_cache(maxsize=4096)
def subtrees(tree: Tree) -> tuple[Tree, ...]:
    """Every node, children before their parent, and the root last."""
    if not isinstance(tree, tuple):
        return (tree,)
    return *subtrees(tree[0]), *subtrees(tree[1]), tree


def leaves(tree: Tree) -> list[int]:
    return [node for node in subtrees(tree) if not isinstance(node, tuple)]


def _normalised(tree: Any) -> Tree:
    if _checks.is_count(tree):
        return int(tree)
    if not isinstance(tree, list | tuple) or len(tree) not in (1, 2):
        raise ValueError(
            f"a tree is a mode, or a pair of trees such as ((0, 1), (2, 3)); got {tree!r} in it"
        )
    return _normalised(tree[0]) if len(tree) == 1 else tuple(map(_normalised, tree))


def checked(tree: Any, modes: int) -> Tree:
    """`tree` as tuples, with each of the modes once; the balanced one for `None`."""
    if tree is None:
        return balanced(0, modes)
    tree = _normalised(tree)
    found = Counter(leaves(tree))
    faults = {
        "repeats": [mode for mode, count in found.items() if count > 1],
        "misses": [mode for mode in range(modes) if mode not in found],
        "names the unknown": [mode for mode in found if not 0 <= mode < modes],
    }
    said = [f"{fault} mode {', '.join(map(str, own))}" for fault, own in faults.items() if own]
    if said:
        raise ValueError(
            f"the tree {tree} {' and '.join(said)}; it must hold each of 0 to {modes - 1} once"
        )
    return tree


def limits(ranks: Any, tree: Tree, name: str) -> dict[Tree, int | None]:
    """The largest rank of each node, from one count or from a mapping that names some nodes."""
    nodes = subtrees(tree)
    if not isinstance(ranks, Mapping):
        if isinstance(ranks, list | tuple):
            raise TypeError(f"{name} must be one count, or a dict from subtrees to counts")
        return dict.fromkeys(nodes, None if ranks is None else _checks.count(ranks, name))
    given = {_normalised(node): _checks.count(rank, name) for node, rank in ranks.items()}
    for node in given.keys() - set(nodes):
        raise ValueError(f"{name} names {node}, which is no node of the tree {tree}")
    return {node: given.get(node) for node in nodes}


def renumbered(tree: Tree, numbers: Mapping[int, int]) -> Tree:
    return tuple(renumbered(t, numbers) for t in tree) if isinstance(tree, tuple) else numbers[tree]
