"""Compiling a function that only kernels call, in about half the time that `numba.njit` takes.

`njit` optimises each function, together with everything that it calls, and emits machine code for
it. A function five calls deep is thus optimised and emitted five times. Here it is only translated
to LLVM's language, and optimised once, as a part of its kernel. Named tuples are passed by
reference, since `njit` would pass each of their hundreds of words as an argument of its own.

This module uses parts of numba that are not public. If it fails, `_jit` falls back to `njit`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import cgutils, codegen, compiler, cpu, types
from numba.core.imputils import lower_builtin, lower_cast, lower_getattr_generic
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import models, register_model


class _Reference(types.Type):
    """The type of a pointer to a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference to {target}")


def _as_argument(kind: Any) -> Any:
    """A constant gets its plain type, so that no copy of the function is compiled for its value."""
    return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else types.unliteral(kind)


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@lower_cast(types.BaseNamedTuple, _Reference)
def _take_address(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return cgutils.alloca_once_value(builder, value)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:  # type: ignore[override]
        return _as_argument(kind.target[kind.target.fields.index(name)])


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    field = cgutils.gep_inbounds(builder, pointer, 0, index)
    return field if isinstance(kind.target[index], types.BaseNamedTuple) else builder.load(field)


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    """Code that is linked into its callers, and neither optimised as a module nor emitted."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def subroutine_type(function: Callable[..., Any], fastmath: set[str]) -> Any:
    """The numba type that lets compiled code call `function`, which may not allocate arrays."""
    typing, target = cpu_target.typing_context, cpu_target.target_context

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.fastmath, flags.error_model = cpu.FastMathOptions(fastmath), "numpy"
        flags.nrt = False
        library = _LinkOnlyLibrary(target.codegen(), function.__name__)
        return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return compiled(tuple(map(_as_argument, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = compiled(tuple(signature.args))
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    target.refresh()
    return types.Function(Template)
