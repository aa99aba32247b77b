"""Recovery of an array from incomplete, corrupted or quantized samples.

Inside this package an array is float32, near the unit range, and ordered the rest × rows × columns,
so that each picture is contiguous. `run.py` converts from and to the caller's rows × columns × the rest.
"""
