"""Makes a checkout's top-level `models/` and `datasets/` parts of the package, without symbolic links."""

import importlib.util
import sys
from pathlib import Path


def import_top_level_folder(name: str) -> None:
    """Replace the module `smc.x`, which is being imported, with the package in the folder `x/` beside `smc/`."""
    folder = Path(__file__).parents[1] / name.removeprefix("smc.")
    spec = importlib.util.spec_from_file_location(name, folder / "__init__.py")
    if spec is None or spec.loader is None or not folder.is_dir():
        raise ModuleNotFoundError(f"{name} is the folder {folder}, which is missing from this checkout.", name=name)
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
