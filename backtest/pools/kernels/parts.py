"""Kernels written as many small functions, compiled as one.

`numba.njit` optimises each function and makes machine code for it, then does both again inside each caller. Here
a part is only translated, and the kernel that uses it does the rest once, which halves the first run's wait.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import compiler, registry, types
from numba.core.typing import templates
from numba.extending import lower_builtin

from backtest.core.compiling import Function, compiled


def _library(name: str) -> Any:
    """A numba code library whose loops LLVM does not unroll. Ours are short or already in lanes."""
    library = registry.cpu_target.target_context.codegen().create_library(name)
    add = library.add_ir_module

    def add_compact(module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "optnone" not in function.attributes:
                function.attributes.add("optsize")
        add(module)

    library.add_ir_module = add_compact
    return library


class _Whole(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        library = _library("kernel")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)  # type: ignore[no-untyped-call]


@cache
def _translate(function: Callable[..., Any], arguments: tuple[Any, ...], merge: bool) -> Any:
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", merge
    library, target = _library(function.__name__), registry.cpu_target
    # Should numba rename these two steps, they run as usual and only time is lost.
    library._optimize_final_module = lambda: None
    library._finalize_final_module = lambda: setattr(library, "_finalized", True)
    return compiler.compile_extra(
        target.typing_context, target.target_context, function, arguments, None, flags, {}, library=library
    )


def _part(function: Function, merge: bool) -> Function:
    class Typing(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return _translate(function, tuple(map(types.unliteral, arguments)), merge).signature

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = _translate(function, signature.args, merge)
        context.add_linking_libs([part.library])
        return context.call_internal(builder, part.fndesc, signature, values)

    templates.infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(lower)
    return function


def kernel(function: Function) -> Function:
    """A function that Python calls. It allocates nothing, so its arrays need no reference counts."""
    return compiled(_nrt=False, pipeline_class=_Whole)(function)


def inlined(function: Function) -> Function:
    """A part of a kernel, merged into its caller. It takes no keyword arguments."""
    return _part(function, merge=True)


def called(function: Function) -> Function:
    """A part of a kernel that runs too seldom or too long to be worth merging."""
    return _part(function, merge=False)
