"""From a formula, or from arrays, to blocks of named columns."""
