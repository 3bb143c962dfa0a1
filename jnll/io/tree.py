"""A model file's contents as plain data: a tree of tagged parts, with arrays at its leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Node: TypeAlias = Any  # a Part, a tuple or dictionary of nodes, an array, a number, a text or None


@dataclass(frozen=True)
class Part:
    tag: str
    fields: dict[str, Node]

    def __getitem__(self, key: str) -> Node:
        return self.fields[key]


def part(tag: str, /, **fields: Node) -> Part:
    return Part(tag, fields)


def mapped(node: Node, of_part: Callable[[Part], Node] = lambda part: part, of_array: Callable = np.asarray) -> Node:
    """The tree with each part and each array replaced, from the leaves up."""

    def visit(node: Node) -> Node:
        if isinstance(node, Part):
            return of_part(Part(node.tag, visit(node.fields)))
        if isinstance(node, dict):
            return {key: visit(child) for key, child in node.items()}
        if isinstance(node, tuple):
            return tuple(map(visit, node))
        return of_array(node) if isinstance(node, np.ndarray) else node

    return visit(node)


def to_json(tree: Node) -> tuple[Node, dict[str, np.ndarray]]:
    """The tree's description, and the arrays that it names."""
    arrays: dict[str, np.ndarray] = {}
    names: dict[int, str] = {}  # an array that several parts share is stored once

    def describe(node: Node) -> Node:
        if isinstance(node, Part):
            return {"part": node.tag, **describe(node.fields)}
        if isinstance(node, dict):
            return {"fields": {key: describe(child) for key, child in node.items()}}
        if isinstance(node, tuple):
            return [describe(child) for child in node]
        if isinstance(node, np.ndarray):
            name = names.setdefault(id(node), str(len(arrays)))
            arrays[name] = node
            return {"array": name}
        return node

    return describe(tree), arrays


def from_json(description: Node, arrays: dict[str, np.ndarray], most_uses: int = 8) -> Node:
    """The tree. On average an array may be used only so often, so that a small file cannot stand for a huge model."""
    allowance = most_uses * sum(array.nbytes for array in arrays.values())

    def built(node: Node) -> Node:
        nonlocal allowance
        if isinstance(node, list):
            return tuple(map(built, node))
        if not isinstance(node, dict):
            return node
        if "array" in node:
            allowance -= arrays[node["array"]].nbytes
            if allowance < 0:
                raise ValueError("it uses its arrays too often")
            return arrays[node["array"]]
        fields = {key: built(child) for key, child in node["fields"].items()}
        return Part(node["part"], fields) if "part" in node else fields

    return built(description)
