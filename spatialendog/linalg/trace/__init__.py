"""Log-determinants, traces and diagonals of functions of W: exactly, by series or by probes."""
