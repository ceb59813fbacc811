"""Files as people have them: `arrays` from NumPy and MATLAB, and text as a `table`.

Sizes are checked before anything is allocated, nothing is unpickled, and a fault names its place.
"""
