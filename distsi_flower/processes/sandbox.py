"""In this environment, Flower and Ray contact nobody and leave the user's settings alone."""

import os
import site
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from distsi_flower.errors import InputError
from distsi_flower.flower import FLOWER_RELEASE

_CONTACT_NOBODY = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name, this keeps Ray on the loopback address on Linux too.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "TPU_VISIBLE_CHIPS": "",
    "RAY_ADDRESS": "local",
}

# Ray keeps sockets some 70 characters below its folder, and a socket's path may have only 103.
_LONGEST_TEMP_FOLDER = 16


def require_ray(user: str) -> None:
    if find_spec("ray") is None:
        raise InputError(
            f"{user} needs Ray, which is not installed. Run "
            f"`pip install 'flwr[simulation]=={FLOWER_RELEASE}'` on Python 3.14 or earlier, or do "
            "without it."
        )


@contextmanager
def private_home() -> Iterator[Path]:
    is_too_deep = os.name == "posix" and len(tempfile.gettempdir()) > _LONGEST_TEMP_FOLDER
    with tempfile.TemporaryDirectory(prefix="distsi-", dir="/tmp" if is_too_deep else None) as home:
        yield Path(home)


def private_environment(home: Path) -> dict[str, str]:
    """Return our own environment, changed so that children keep their state in `home`."""
    # Without this file Ray asks the clouds' metadata addresses which cloud it is on.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith("FLWR_") and not name.upper().endswith("_PROXY")
    }
    user_scripts = sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))
    path = [sysconfig.get_path("scripts"), user_scripts, os.environ.get("PATH", os.defpath)]
    own = {
        "HOME": str(home),
        "USERPROFILE": str(home),
        "RAY_TMPDIR": str(home),
        "FLWR_HOME": str(home / "flwr"),
        # Flower starts its helpers by name, and our environment may not be activated.
        "PATH": os.pathsep.join(path),
        "PYTHONUSERBASE": site.getuserbase(),
        # We use no GPU, and this spares users Ray's warning about them.
        "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
        # Each message starts a process, whose idle BLAS threads would spin for 2²⁸ cycles.
        "OPENBLAS_THREAD_TIMEOUT": "22",
        "PYTHONUNBUFFERED": "1",
        "PYTHONIOENCODING": "utf-8",
    }
    return inherited | _CONTACT_NOBODY | own
