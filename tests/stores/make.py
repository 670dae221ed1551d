"""Make the kept stores of the present format: `python -m tests.stores.make [KIND ...]`.

They stand for the stores that users have. Once a format is released, its stores are never made again.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import mcengine as mc
from mcengine.engine.store.manifest import FORMAT_VERSION
from mcengine.studies.registry import KINDS

HERE = Path(__file__).parent


def make(kind):
    with tempfile.TemporaryDirectory() as folder:
        mc.run(HERE / f"{kind}.toml", f"{folder}/x.zarr")
        shutil.make_archive(str(HERE / f"format_{FORMAT_VERSION}" / kind), "xztar", f"{folder}/x.zarr")


if __name__ == "__main__":
    for kind in sys.argv[1:] or KINDS:
        make(kind)
