"""Numba kernels on PLINK's 2-bit bytes: arrays in, arrays out.

A row holds one variant, first sample in the lowest two bits:
0 = A1/A1, 1 = missing, 2 = A1/A2, 3 = A2/A2. Kernels are serial and release the GIL;
their callers deal the work out to threads.
"""
