"""Numba's compiler, changed so that no function is optimised twice.

Numba optimises each function and turns it into machine code, and then does both again inside every
caller. Here a function that a kernel calls is only translated to LLVM's language, and the kernel
that Python calls is optimised once, as a whole. All of this is Numba's private interface, so
`jit` goes back to Numba's own compiler if it fails.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler

_UNUSED_PASSES = {
    "dead_branch_prune",
    "find_literally",
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "literal_unroll",
    "LiteralPropagation",
    "make_function_op_code_to_jit_function",
    "nopython_rewrites",
    "rewrite_semantic_constants",
    "with_lifting",
}
"""They serve parts of Python that no kernel uses, such as closures."""


class _Library(codegen.JITCodeLibrary):
    _final_module: Any
    _codegen: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _simplify(self) -> None:
        """Moves variables into registers, and cancels the counts of references where it can."""
        self._final_module.verify()  # This raises an error, where a pass would end the process.
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_refprune_pass()
        passes.run(self._final_module, self._codegen._pass_builder(opt=0))

    def _functions(self, linkage: Any) -> list[Any]:
        functions = self._final_module.functions
        return [each for each in functions if not each.is_declaration and each.linkage == linkage]


class _Callee(_Library):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            is_own = not function.is_declaration and function.linkage in ("", "external")
            if is_own and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        self._simplify()
        self._finalize_dynamic_globals()
        for function in self._functions(llvm.Linkage.external):
            function.linkage = llvm.Linkage.linkonce_odr
        # As it would come from the cache, so that a caller gets the same machine code either way.
        self._shared_module = llvm.parse_bitcode(self._final_module.as_bitcode())
        # What remains of it has no function, so no machine code is made.
        self._simplify()


class _Entry(_Library):
    def _optimize_final_module(self) -> None:
        # LLVM can then drop their unused arguments. They keep no symbol, or else other compiled
        # code, the user's too, could be linked to such a changed copy.
        for function in self._functions(llvm.Linkage.linkonce_odr):
            function.linkage = llvm.Linkage.private
        self._simplify()
        # Copies of a loop's body are most of LLVM's work. A loop that gains by them asks for them.
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = True
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)
        # No caller links this code, so the cache needs only the names that Numba will look up.
        names = [function.name for function in self._functions(llvm.Linkage.external)]
        stubs = "\n".join(f'define void @"{name}"() {{ ret void }}' for name in names)
        self._shared_module = llvm.parse_assembly(stubs)


class Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state: Any = self.state
        is_callee = state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper
        library = _Callee if is_callee else _Entry
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _UNUSED_PASSES]
        return [pipeline]
