"""Functions that only kernels call.

Numba would optimize each of them and make machine code of it, only to inline its source later. That was most of the
time of compiling. Here they stay unoptimized until the whole kernel is together.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.codegen import CPUCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


class _UnoptimizedLibrary(CPUCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def compile_function(function: Callable[..., Any], kinds: tuple[Any, ...], inlined: bool) -> Any:
    """Numba's result for arguments of these `kinds`. It counts no references, so a kernel cannot allocate."""
    flags = Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.nrt = False
    flags.forceinline = inlined
    flags.error_model = "numpy"
    context = cpu_target.target_context
    codegen = context.codegen()
    library = _UnoptimizedLibrary(codegen, function.__qualname__) if inlined else None
    return compile_extra(cpu_target.typing_context, context, function, kinds, None, flags, {}, library=library)


_inlined = functools.cache(functools.partial(compile_function, inlined=True))


def inline_by_type(choose: Callable[..., Callable[..., Any]]) -> Any:
    """A function that runs the one which `choose` gives for the types of its arguments."""

    @intrinsic
    def call(typing: Any, *arguments: Any) -> Any:
        # A plain 0 or True is a type of its own to Numba, which would compile the function again for it.
        kinds = tuple(map(types.unliteral, arguments))
        result = _inlined(choose(*kinds), kinds)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            given = cgutils.unpack_tuple(builder, values[0], len(kinds))
            return context.call_internal_no_propagate(builder, result.fndesc, result.signature, given)[1]

        return result.signature.return_type(types.StarArgTuple.from_types(kinds)), emit

    return call


def inline(function: Function) -> Function:
    return inline_by_type(lambda *kinds: function)
