"""From a kernel's assembly to machine code that XLA can call, by way of the cache on disk."""

import ctypes
import functools
import hashlib
import threading

import jax
import llvmlite.binding as llvm

from logkg_jax.base import cache
from logkg_jax.fused.program import Kernel
from logkg_jax.fused.threads import THREADS_SYMBOL, thread_count

_lock = threading.Lock()
# XLA may call a kernel for as long as the process lives.
_loaded: dict[str, llvm.ExecutionEngine] = {}


def vector_bytes() -> int:
    """The width of this processor's vector registers."""
    features = _host()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def load(kernel: Kernel) -> str:
    """The name by which XLA knows the kernel. It is the same in every process on this processor."""
    key = repr((kernel.assembly, _host(), llvm.llvm_version_info))
    name = f"logkg_{hashlib.sha256(key.encode()).hexdigest()[:40]}"
    with _lock:
        if name not in _loaded:
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(_machine_code(name, kernel)))
            engine.finalize_object()
            handler = ctypes.CFUNCTYPE(None)(engine.get_function_address(kernel.entry))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _loaded[name] = engine
    return name


def _machine_code(name: str, kernel: Kernel) -> bytes:
    if not jax.config.jax_enable_compilation_cache:
        return _compiled(kernel.assembly)
    if (code := cache.read(name)) is None:
        code = _compiled(kernel.assembly)
        cache.write(name, code)
    return code


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.add_symbol(THREADS_SYMBOL, ctypes.addressof(thread_count()))
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_host_cpu_name(), features, llvm.get_process_triple()


def _machine() -> llvm.TargetMachine:
    cpu, features, triple = _host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, jit=True)


def _compiled(assembly: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(assembly)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The loops are vectors already, so a few passes do all that the usual hundred would.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)
