"""Compiled kernels behind agepop: arrays in, arrays out. Private to agepop."""
