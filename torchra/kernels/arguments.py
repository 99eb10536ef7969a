"""Passing arguments to a kernel as plain bytes, so that machine code can call one kernel after another.

An argument is an int, a float, a `Pointer`, or a named tuple of arguments. A bool or None is a constant, for which the
kernel is compiled.
"""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchra.kernels.lanes import Lanes

_WORD = ir.IntType(64)


class Pointer(NamedTuple):
    """Where a kernel finds an array.

    Attributes:
        kind: The name of a NumPy type, after "lanes of " if each entry has one such number for each lane.
        entry_bytes: The size of one entry.
        address: That of the first block's array.
        block_bytes: How much further the next block's array is; 0 if all blocks share one.
        in_work_space: 1 if the address counts from the work space of the thread that runs the kernel.
        owner: Keeps the memory alive.
    """

    kind: str
    entry_bytes: int
    address: int
    block_bytes: int = 0
    in_work_space: int = 0
    owner: Any = None

    def after(self, entries: int) -> "Pointer":
        kind, size, address, block_bytes, in_work_space, owner = self
        return tuple.__new__(Pointer, (kind, size, address + entries * size, block_bytes, in_work_space, owner))


class Flat:
    """An argument that several kernels get, flattened only once."""

    def __init__(self, argument: Any) -> None:
        self.words: list[int | float] = []
        (self.signature,) = flatten((argument,), self.words)
        self._argument = argument


def flatten(arguments: tuple[Any, ...], words: list[int | float]) -> tuple[Hashable, ...]:
    """Appends the numbers of the `arguments` to `words`, and returns their signature."""
    signature: list[Any] = []
    for argument in arguments:
        kind = type(argument)
        if kind is Pointer:
            words += argument[2:5]
            signature.append(argument.kind)
        elif kind is int or kind is float:
            words.append(argument)
            signature.append(kind)
        elif kind is bool or argument is None:
            signature.append(argument)
        elif kind is Flat:
            words += argument.words
            signature.append(argument.signature)
        else:
            signature.append((kind, flatten(argument, words)))
    return tuple(signature)


def word_formats(signature: tuple[Hashable, ...]) -> str:
    """The letters of `struct` for the words of a `signature`."""
    return "".join(map(_word_format, signature))


def _word_format(part: Any) -> str:
    if isinstance(part, tuple):
        return word_formats(part[1])
    return "qqq" if isinstance(part, str) else {int: "q", float: "d"}.get(part, "")


def _numba_type(part: Any) -> Any:
    if isinstance(part, tuple):
        return types.BaseTuple.from_types(list(map(_numba_type, part[1])), part[0])
    if isinstance(part, str):
        number = getattr(types, part.removeprefix("lanes of "))
        return types.CPointer(Lanes(number) if part.startswith("lanes") else number)
    return {int: types.int64, float: types.float64, None: types.none}.get(part, types.boolean)


def unpacker(signature: tuple[Hashable, ...]) -> Any:
    """A compiled function (block, work space, words) that gives back the arguments, with that block's pointers."""

    @intrinsic
    def unpack(typing: Any, block: Any, work_space: Any, words: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            # LLVM would unroll the loops, which run only a few times. That takes longer to compile, and to run.
            builder.function.attributes.add("optsize")

            def read_words() -> Iterator[Any]:
                for place in range(len(word_formats(signature))):
                    yield builder.load(builder.gep(values[2], [_WORD(place)]))

            return _rebuilt(context, builder, (tuple, signature), read_words(), values[0], values[1])

        return _numba_type((tuple, signature))(block, work_space, words), emit

    return unpack


def _rebuilt(context: Any, builder: Any, part: Any, words: Iterator[Any], block: Any, work_space: Any) -> Any:
    kind = _numba_type(part)
    if isinstance(part, tuple):
        members = [_rebuilt(context, builder, member, words, block, work_space) for member in part[1]]
        return context.make_tuple(builder, kind, members)
    if isinstance(part, str):
        address = builder.add(next(words), builder.mul(block, next(words)))
        address = builder.add(address, builder.mul(work_space, next(words)))
        return builder.inttoptr(address, context.get_value_type(kind))
    if part is None:
        return context.get_dummy_value()
    if isinstance(part, bool):
        return context.get_constant(kind, part)
    return builder.bitcast(next(words), context.get_value_type(kind))
