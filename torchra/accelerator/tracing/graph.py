"""The record of a formula: its operations as nodes, and each of its real numbers at a place in one array."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchra.kernels.arguments import Pointer
from torchra.kernels.blocks import Blocks, integers
from torchra.kernels.copying import clear, copy
from torchra.kernels.elementwise import Operand, Operation
from torchra.kernels.steps import Step
from torchra.model.batch import Batch

# With more entries than this, a block is far beyond any cache, and torch is as fast.
_MOST_ENTRIES = 1 << 18
# The first places are kept for single numbers that all rows share.
_MOST_CONSTANTS = 256
# Constants are kept within these, so that float32 makes none of them 0 or infinite.
_FLOAT32_RANGE = (1e-36, 1e38)


class UntraceableError(Exception):
    """The code does something for which there is no kernel."""


class Memory(NamedTuple):
    """Where a graph runs, and on what: the drops, and the tensors with the names that it was given."""

    blocks: Blocks
    values: Pointer
    grads: Pointer
    batch: Batch
    inputs: Mapping[str, Tensor]


class NodeSteps(NamedTuple):
    """`before` is run once for each block."""

    forward: Sequence[Step]
    backward: Sequence[Step] = ()
    before: Sequence[Step] = ()


@dataclass(eq=False, slots=True)
class Node:
    """One operation.

    Attributes:
        places: Those that it writes.
        steps: Is told whether its `backward` steps are wanted.
        varies: Whether it depends on a parameter. If not, it is computed once for each block.
    """

    places: range
    parents: frozenset["Node"]
    steps: Callable[[Memory, bool], NodeSteps]
    varies: bool
    needs_gradient: bool


class Numbers(NamedTuple):
    """An array of real numbers: their `places`, and the nodes that write those. Place 0 holds 0."""

    places: np.ndarray
    sources: frozenset[Node] = frozenset()

    @property
    def needs_gradient(self) -> bool:
        return any(node.needs_gradient for node in self.sources)


class Graph:
    """The nodes of one trace.

    Attributes:
        in_float64: Becomes True once any operation has that precision. The whole graph then runs in it.
        evaluate: Is set when the trace has ended. It gives the values of some of a graph's numbers in the first row.
    """

    def __init__(self) -> None:
        self.in_float64 = False
        self.evaluate: Callable[[Graph, Numbers], np.ndarray] | None = None
        self.work = 0
        self._nodes: list[Node] = []
        self._size = _MOST_CONSTANTS
        self._constants: dict[float, int] = {0.0: 0, 1.0: 1}

    def add(
        self,
        count: int,
        operands: Iterable[Numbers],
        steps: Callable[[int, Memory, bool], NodeSteps],
        *,
        differentiable: bool = True,
    ) -> Numbers:
        """A node that writes `count` new places. `steps` also gets the first of them."""
        parents = frozenset[Node]().union(*(operand.sources for operand in operands))
        places = self._reserve(count)
        varies = any(parent.varies for parent in parents)
        needs_gradient = differentiable and any(parent.needs_gradient for parent in parents)
        node = Node(places, parents, partial(steps, places.start), varies, needs_gradient)
        self._nodes.append(node)
        self.work += 4 * count * varies
        return Numbers(np.arange(places.start, places.stop), frozenset([node]))

    def parameters(self, count: int) -> Numbers:
        """Places that the caller fills before each pass, and whose gradient it reads after it. They come first."""
        numbers = self.add(count, (), lambda first, memory, backward: NodeSteps(()))
        self._nodes[-1].varies = self._nodes[-1].needs_gradient = True
        return numbers

    def rows(self, values: Tensor, name: str | None = None) -> Numbers:
        """The real numbers in one row of `values`, or of the input of that `name`, as `Blocks.load` reads them."""
        constant = None if name else values

        def steps(first: int, memory: Memory, backward: bool) -> NodeSteps:
            source = memory.inputs[name or ""] if constant is None else constant
            return NodeSteps([memory.blocks.load(source, memory.values.after(first))])

        return self.add(values.shape[1:].numel() * (1 + values.is_complex()), (), steps)

    def constant(self, value: float) -> int:
        """The place of a number that all rows share."""
        if value not in self._constants and len(self._constants) == _MOST_CONSTANTS:
            raise UntraceableError("the formula has too many constants")
        return self._constants.setdefault(value, len(self._constants))

    def apply(
        self, operation: Operation, shape: tuple[int, ...], *arguments: Any, differentiable: bool = True
    ) -> Numbers:
        """The result, of that `shape`, of an elementwise `operation` on some `Numbers` and sizes."""
        count = math.prod(shape)
        given = [Operand(integers(x.places), int(x.needs_gradient)) if isinstance(x, Numbers) else x for x in arguments]

        def steps(first: int, memory: Memory, backward: bool) -> NodeSteps:
            forward = operation.forward(count, first, *given, memory.values)
            if not backward:
                return NodeSteps([forward])
            return NodeSteps([forward], [operation.backward(count, first, *given, memory.values, memory.grads)])

        operands = [argument for argument in arguments if isinstance(argument, Numbers)]
        places, sources = self.add(count, operands, steps, differentiable=differentiable)
        return Numbers(places.reshape(shape), sources)

    def bind(
        self, blocks: Blocks, batch: Batch, inputs: Mapping[str, Tensor], result: Numbers, backward: bool
    ) -> tuple[Memory, NodeSteps]:
        """The steps that compute `result`. With `backward` it is one new number, whose gradient they leave."""
        # An odd distance keeps a value and its gradient in different sets of the cache.
        memory = Memory(blocks, blocks.reserve(self._size | 1), blocks.reserve(self._size * backward), batch, inputs)
        blocks.work += self.work
        before = [blocks.load(self._constant_values(), memory.values)]
        forward: list[Step] = []
        reverse: dict[Node, Sequence[Step]] = {}
        needed, differentiated = self._ancestors(result)
        for node in needed:
            steps = node.steps(memory, backward and node in differentiated)
            before += steps.before
            (forward if node.varies else before).extend(steps.forward)
            if node in differentiated:
                reverse[node] = steps.backward
        return memory, NodeSteps(forward, self._backward_steps(memory, result, reverse) if backward else [], before)

    def _backward_steps(self, memory: Memory, result: Numbers, reverse: Mapping[Node, Sequence[Step]]) -> list[Step]:
        """Each gradient is cleared just before the first step adds to it, so that it is fetched only once."""
        parameters = self._nodes[0]
        steps = [clear(len(parameters.places), memory.grads.after(parameters.places.start))]
        steps.append(copy(1, memory.values.after(self.constant(1.0)), memory.grads.after(int(result.places.flat[0]))))
        cleared = {parameters}
        for node in reversed(list(reverse)):
            for parent in sorted(node.parents - cleared, key=lambda parent: parent.places.start):
                if parent.needs_gradient:
                    steps.append(clear(len(parent.places), memory.grads.after(parent.places.start)))
            cleared |= node.parents
            steps += reverse[node]
        return steps

    def _reserve(self, count: int) -> range:
        if self._size + count > _MOST_ENTRIES:
            raise UntraceableError("the formula has too many numbers")
        self._size += count
        return range(self._size - count, self._size)

    def _ancestors(self, result: Numbers) -> tuple[list[Node], set[Node]]:
        """The nodes on which `result` depends, in order, and those of them through which its gradient flows."""
        needed = set(result.sources)
        differentiated = {node for node in needed if node.needs_gradient}
        for node in reversed(self._nodes):
            if node in needed:
                needed |= node.parents
            if node in differentiated:
                differentiated.update(parent for parent in node.parents if parent.needs_gradient)
        return [node for node in self._nodes if node in needed], differentiated

    def _constant_values(self) -> Tensor:
        values = torch.tensor([list(self._constants)], dtype=torch.float64, device="cpu")
        if self.in_float64:
            return values
        return torch.where(values.isfinite(), values.sign() * values.abs().clamp(*_FLOAT32_RANGE), values)
