"""Write a Lotus sheet record by record, and have Gnumeric read it and write an old workbook.

Run ``python -m tests.peers.weights.make`` with Gnumeric's ``ssconvert`` (1.12) on the path.
"""

import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.small_weights import IDS, W

HERE = Path(__file__).parent


def record(kind, body):
    return struct.pack("<2H", kind, len(body)) + body


def main():
    content = record(0, b"\x06\x04") + record(6, struct.pack("<4H", 0, 0, 5, 5))
    for row, column in np.argwhere(W):
        value = W[row, column].round(4)
        place = struct.pack("<B2H", 255, column, row)
        if value % 1 == 0 and abs(value) < 2**15:
            content += record(13, place + struct.pack("<h", int(value)))
        else:
            content += record(14, place + struct.pack("<d", value))
    (HERE / "lotus.wk1").write_bytes(content + record(1, b""))
    subprocess.run(["ssconvert", HERE / "lotus.wk1", HERE / "lotus.csv"], check=True)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        pd.DataFrame(W, IDS, IDS).to_csv(table)
        subprocess.run(["ssconvert", table, HERE / "table.xls"], check=True)


if __name__ == "__main__":
    main()
