"""From expression graphs to machine code, through the LLVM that numba uses."""
