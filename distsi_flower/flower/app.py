"""The Flower App holds no code, since its components are in the installed package."""

from dataclasses import asdict

import tomli_w

from distsi_flower.release import installed_release

from .run_config import RunConfig

CLIENT_APP = "distsi_flower.clients:app"


def app_files() -> dict[str, str]:
    app = {
        "publisher": "distsi",
        "fab-include": ["/README.md"],
        "components": {"serverapp": "distsi_flower.strategies:app", "clientapp": CLIENT_APP},
        "config": asdict(RunConfig()),
    }
    project = {
        "name": "distsi-flower",
        "version": installed_release(),
        # Without these two, Flower warns at each run.
        "description": "Selective inference with distributed data",
        "license": "Apache-2.0",
    }
    return {
        "pyproject.toml": tomli_w.dumps({"project": project, "tool": {"flwr": {"app": app}}}),
        "README.md": "This Flower App runs the installed distsi-flower.\n",
    }
