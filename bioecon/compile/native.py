"""LLVM's text form, turned into functions that can be called."""

import ctypes
import sys
from functools import cache
from typing import Any

import numpy as np

from bioecon.compile.functions import UNARY

INTRINSICS = (*UNARY, "floor")


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    maths = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in (*INTRINSICS, "pow"):
        binding.add_symbol(name, ctypes.cast(getattr(maths, name), ctypes.c_void_p).value)
    return binding


def literal(value: float) -> str:
    return f"0x{np.float64(value).view(np.uint64):016X}"


def engine_for(source: str, optimised: bool = True) -> Any:
    """It owns the code at each of its `get_function_address`, so must be kept.

    Code that is not `optimised` is made six times sooner, and runs at about half the speed.
    """
    llvm = _llvm()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=2 if optimised else 0,
        jit=True,
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    return engine
