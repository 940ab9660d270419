# For type checkers. At run time, storage/moved.py provides this released path.
from spatialendog.inference.estimates import DeltaResults as DeltaResults
