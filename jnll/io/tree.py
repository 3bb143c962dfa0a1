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

    def describe(node: Node) -> Node:
        if isinstance(node, Part):
            return {"part": node.tag, **describe(node.fields)}
        if isinstance(node, dict):
            return {"fields": {key: describe(child) for key, child in node.items()}}
        if isinstance(node, tuple):
            return [describe(child) for child in node]
        if isinstance(node, np.ndarray):
            name = str(len(arrays))
            arrays[name] = node
            return {"array": name}
        return node

    return describe(tree), arrays


def from_json(description: Node, arrays: dict[str, np.ndarray]) -> Node:
    """Each array is used once, so that a small file cannot stand for a huge model."""
    if isinstance(description, list):
        return tuple(from_json(child, arrays) for child in description)
    if not isinstance(description, dict):
        return description
    if "array" in description:
        return arrays.pop(description["array"])
    fields = {key: from_json(child, arrays) for key, child in description["fields"].items()}
    return Part(description["part"], fields) if "part" in description else fields
