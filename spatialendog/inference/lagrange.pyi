# For type checkers. At run time, storage/moved.py provides this released path.
from spatialendog.inference.diagnostics.lagrange import LMTests as LMTests
from spatialendog.inference.diagnostics.lagrange import lm_tests as lm_tests
