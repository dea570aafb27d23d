"""Turning LLVM text into a function in this process, by way of the disk cache."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from backends.cache import disk

_LOCK = threading.Lock()


@cache
def processor() -> tuple[str, str]:
    """The name and features to compile for. FILTERZOO_CPU names an older one, such as "haswell"."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if name := os.environ.get("FILTERZOO_CPU"):
        return name, ""
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def register_width() -> int:
    """Doubles in a vector register, or in two where they are narrower than AVX2's."""
    return 8 if "+avx512f" in processor()[1] else 4


def _target_machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


@contextmanager
def _in_written_order() -> Iterator[None]:
    """LLVM's scheduler would finish each register of a wide vector before it starts the next, leaving one
    chain of dependent operations where we wrote several. The switch is global, so it is put back.
    """
    llvm.set_option("filterzoo", "-enable-misched=false")
    try:
        yield
    finally:
        llvm.set_option("filterzoo", "-enable-misched=true")


def assembly(text: str) -> str:
    with _LOCK, _in_written_order():
        return str(_target_machine().emit_assembly(llvm.parse_assembly(text)))


def _special_function(name: str, arity: int) -> int:
    """The address of a `scipy.special` function on doubles, whose last argument is Cython's dispatch flag."""
    from scipy.special import cython_special

    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for key, capsule in cython_special.__pyx_capi__.items():  # type: ignore[attr-defined,unused-ignore]
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and get_name(capsule) == wanted:
            return int(prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, wanted))
    raise LookupError(f"SciPy exports no {name} of {arity} doubles")


def load(text: str, externals: dict[Any, str]) -> tuple[Any, int]:
    """The object that owns the code, and the address of its `kernel`."""
    addresses = {
        name: _special_function(*function) if isinstance(function, tuple) else function.address
        for function, name in externals.items()
    }
    with _LOCK:
        machine = _target_machine()
        key = disk.key_for(text, Path(__file__).read_bytes(), processor(), machine.triple, llvm.llvm_version_info)
        code = disk.fetch(key)
        if code is None:
            module = llvm.parse_assembly(text)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            with _in_written_order():
                code = machine.emit_object(module)
            disk.store(key, code)
        for name, address in addresses.items():
            llvm.add_symbol(name, address)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine, engine.get_function_address("kernel")
