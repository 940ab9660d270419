# For type checkers. At run time, storage/moved.py provides this released path.
from spatialendog.inference.diagnostics.iv_tests import FirstStage as FirstStage
