"""The real command, which stalls at a chosen point so that a test can kill it there.

python stalling.py {map,sampling,writing} ARGUMENTS...
"""

import sys
import time
from pathlib import Path

import xarray

from bgrasp_pyg.cli.main import main
from bgrasp_pyg.inference.nuts.kernel import WhitenedNUTS
from bgrasp_pyg.inference.running.checkpoints import Checkpoint


def stall_after(owner, name, seconds=600):
    original = getattr(owner, name)

    def stalling(*arguments, **keywords):
        result = original(*arguments, **keywords)
        Path("stalled").touch()
        time.sleep(seconds)
        return result

    setattr(owner, name, stalling)


if __name__ == "__main__":
    points = {
        "map": (Checkpoint, "save"),
        "sampling": (WhitenedNUTS, "advance", 0.03),
        "writing": (xarray.DataTree, "to_netcdf"),
    }
    stall_after(*points[sys.argv.pop(1)])
    main()
