"""Asks LLVM to work on several vectors at once in a loop.

A polynomial is one long chain of operations, each waiting for the last. LLVM does not interleave
large loops by itself, so the processor would stand mostly idle. The results do not change.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

VECTORS = 2


def _typer(context: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        module = builder.module

        def jump_back(block: Any) -> Any:
            del builder.branch
            hint = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(VECTORS)])
            loop = ir.MDValue(module, [hint], name=str(len(module.metadata)))
            loop.operands = (loop, hint)  # A loop's label starts with itself.
            jump = builder.branch(block)
            jump.set_metadata("llvm.loop", loop)
            return jump

        builder.branch = jump_back
        return target.get_dummy_value()

    return types.void(), emit


interleave: Any = intrinsic(_typer)
"""Call it last in the loop's body."""
