"""The real command, which stops for good at a chosen point so that a test can kill it there.

python stalling.py {map,writing} ARGUMENTS...
"""

import sys
import time
from pathlib import Path

import xarray

from bgrasp_pyg.cli.main import main
from bgrasp_pyg.inference.checkpoints import Checkpoint


def stall_after(owner, name):
    original = getattr(owner, name)

    def stalling(*arguments, **keywords):
        original(*arguments, **keywords)
        Path("stalled").touch()
        time.sleep(600)

    setattr(owner, name, stalling)


if __name__ == "__main__":
    stall_after(
        *{"map": (Checkpoint, "save"), "writing": (xarray.DataTree, "to_netcdf")}[sys.argv.pop(1)]
    )
    main()
