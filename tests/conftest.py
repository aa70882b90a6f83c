import json
import os
import tempfile
from pathlib import Path

from support import find_test_modules

from dgapost import runtime

# Most test meshes are tiny, so compiling takes longer than running. DOLFINx reads its options
# from this folder, and so do the processes that the tests start.
_config = tempfile.TemporaryDirectory()
_options = Path(_config.name, "dolfinx", "dolfinx_jit_options.json")
_options.parent.mkdir()
_options.write_text(json.dumps({"cffi_extra_compile_args": ["-O0", "-g0"], "timeout": 120}))
os.environ["XDG_CONFIG_HOME"] = _config.name
# The tests start more ranks than there are cores, so a rank that waits must sleep.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
runtime.start()
find_test_modules()


def pytest_unconfigure():
    _config.cleanup()
