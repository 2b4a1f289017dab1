"""Gives back the memory that compiling takes, which would otherwise pile up over many fits."""

import ctypes
import gc
import platform
from typing import Any


def release(*compiled: Any) -> None:
    """Drop what these functions have compiled, and return freed memory to the system."""
    for function in compiled:
        function.clear_cache()
    gc.collect()
    if platform.libc_ver()[0] == "glibc":  # It keeps hundreds of MB in each thread's heap.
        ctypes.CDLL(None).malloc_trim(0)
