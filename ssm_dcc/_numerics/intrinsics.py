"""What a kernel cannot say in Python: a call by address, and hints on how to compile a loop."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm_dcc._runtime.jit import if_disabled

_WORD = ir.IntType(64)


def _call_typer(context: Any, address: Any, *arguments: Any) -> Any:
    kinds = [kind if isinstance(kind, types.Array) else types.int64 for kind in arguments]

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[1], k) for k in range(len(kinds))]
        for k, kind in enumerate(kinds):
            if isinstance(kind, types.Array):
                values[k] = target.make_array(kind)(target, builder, values[k]).data
        function = ir.FunctionType(_WORD, [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.int64(types.int64, types.StarArgTuple.from_types(kinds)), emit


call: Any = intrinsic(_call_typer)
"""call(address, *arguments) calls generated code. An array goes as a pointer, and 0 as none."""


def _pointer_typer(context: Any, array: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        return target.make_array(array)(target, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


pointer_to: Any = intrinsic(_pointer_typer)
"""An array's first element. Its indices need no test for a negative one."""


def _loop_hint(hints: Callable[[Any], list[list[Any]]]) -> Any:
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        def jump_back(block: Any) -> Any:
            del builder.branch
            nodes = [builder.module.add_metadata(hint) for hint in hints(builder.function)]
            loop = ir.MDValue(builder.module, nodes, name=str(len(builder.module.metadata)))
            loop.operands = (loop, *nodes)  # A loop's label starts with itself.
            jump = builder.branch(block)
            jump.set_metadata("llvm.loop", loop)
            return jump

        builder.branch = jump_back
        return target.get_dummy_value()

    def typer(context: Any) -> Any:
        return types.void(), emit

    return if_disabled(lambda: None)(intrinsic(typer))


def _two_wide_vectors(function: Any) -> list[list[Any]]:
    # llvmlite has no name for this attribute. A processor with narrower vectors ignores it.
    set.add(function.attributes, '"prefer-vector-width"="512"')
    return [["llvm.loop.interleave.count", ir.IntType(32)(2)]]


interleave: Any = _loop_hint(_two_wide_vectors)
"""Last in a long loop's body, it asks for two vectors at once, as wide as the processor has them.

A polynomial is one chain of operations, each waiting for the last, so the processor would otherwise
stand mostly idle. The results do not change."""


class _AccessGroup(ir.MDValue):  # type: ignore[misc]
    def descr(self, buf: list[str]) -> None:
        buf.append("distinct !{}\n")


def _with_no_dependence(function: Any) -> list[list[Any]]:
    module = function.module
    group = next((node for node in module.metadata if isinstance(node, _AccessGroup)), None)
    group = group or _AccessGroup(module, [], name=str(len(module.metadata)))
    for block in function.blocks:
        for instruction in block.instructions:
            if isinstance(instruction, ir.LoadInstr | ir.StoreInstr | ir.CallInstr):
                instruction.metadata.setdefault("llvm.access.group", group)
    return [*_two_wide_vectors(function), ["llvm.loop.parallel_accesses", group]]


independent: Any = _loop_hint(_with_no_dependence)
"""As `interleave`, and it promises that no iteration reads or writes what another writes.

LLVM cannot tell that of many rows of one array, and would not vectorise the loop."""
unroll: Any = _loop_hint(lambda _: [["llvm.loop.unroll.full"]])
"""Last in the body of a loop of fixed length, it lets the loop around that one vectorise."""


def _no_overlap_typer(context: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        for argument in builder.function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")
        return target.get_dummy_value()

    return types.void(), emit


no_overlap: Any = intrinsic(_no_overlap_typer)
"""Promises that no array which the function writes shares memory with another of its arguments."""
