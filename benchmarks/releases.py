"""Run a benchmark's function with the package as it was released."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
RELEASE = "5a7fe72"


def in_release(module, call, first="None"):
    """Return the value of a call on a benchmark's module, after a first one that warms it up."""
    program = f"import json; from {module} import *; {first}; print(); print(json.dumps({call}))"
    with tempfile.TemporaryDirectory() as folder:
        old = subprocess.check_output(["git", "archive", RELEASE, "pymc_spde"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=old, check=True)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(HERE)])}
        output = subprocess.check_output(
            [sys.executable, "-c", program], cwd=folder, env=environment
        )
    return json.loads(output.splitlines()[-1])
