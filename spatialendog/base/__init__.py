"""The model and results classes that every family shares, and saving."""

import sys
from importlib import import_module

# Release 0.1 had these modules here, and its programs and pickles name them so.
_MOVED = {
    "inference": "draws estimates hypothesis impacts iv_tests lagrange prediction process",
    "report": "compare plots tables",
}
for _folder, _names in _MOVED.items():
    for _name in _names.split():
        _module = import_module(f"spatialendog.{_folder}.{_name}")
        globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _module
