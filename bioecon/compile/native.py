"""The compiler that turns LLVM's text form into machine code for this processor, by llvmlite."""

import ctypes
import sys
from functools import cache
from typing import Any

import numpy as np

from bioecon.compile.functions import UNARY

INTRINSICS = (*UNARY, "floor")  # the functions of one argument that LLVM knows by these names
SCALAR_DECLARATIONS = (
    *(f"declare double @llvm.{name}.f64(double)" for name in INTRINSICS),
    "declare double @llvm.pow.f64(double, double)",
)


@cache
def _llvm() -> Any:
    """Return llvmlite's binding, set up for this processor and linked to C's maths library."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    maths = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in (*INTRINSICS, "pow"):
        binding.add_symbol(name, ctypes.cast(getattr(maths, name), ctypes.c_void_p).value)
    return binding


def literal(value: float) -> str:
    """Return a double as LLVM writes it exactly: its bits, in hexadecimal."""
    return f"0x{np.float64(value).view(np.uint64):016X}"


def engine_for(source: str, optimised: bool = True) -> Any:
    """Compile the `source`, and return the engine whose `get_function_address` finds its functions.

    The engine owns their code, so it must be kept for as long as they are used. Code that is not
    `optimised` is made six times sooner, and runs at about half the speed.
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
