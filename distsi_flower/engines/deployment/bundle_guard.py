"""This guard makes Flower's SuperNode run only the code that the site installed.

Flower has no setting for this, so this file uses its private API. It fails closed: on any
release of Flower that it was not written for, the node does not start.

A foreign bundle is refused before it is unpacked. Even ours is not used: the node is handed a
bundle that it built itself, and none of the centre's run config.
"""

import hashlib
import inspect
import io
import tomllib
import zipfile
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from typing import Any

from distsi_flower.flower import FLOWER_RELEASE
from distsi_flower.flower.app import CLIENT_APP, app_files

_HARMLESS = {"pyproject.toml", "README.md", "LICENSE", ".info/CONTENT"}
_MAX_BYTES = 2**20


def is_ours(bundle: bytes) -> bool:
    """Say whether the bundle holds no code, and asks for the installed ClientApp."""
    try:
        with zipfile.ZipFile(io.BytesIO(bundle)) as archive:
            if any(
                each.filename not in _HARMLESS or each.file_size > _MAX_BYTES
                for each in archive.infolist()
            ):
                return False
            project = tomllib.loads(archive.read("pyproject.toml").decode())
        return bool(project["tool"]["flwr"]["app"]["components"]["clientapp"] == CLIENT_APP)
    except Exception:
        return False


def install() -> None:
    if version("flwr") != FLOWER_RELEASE:
        raise SystemExit(
            f"This site's guard needs Flower {FLOWER_RELEASE}. Reinstall distsi-flower."
        )
    from flwr.cli.build import build_fab_from_files
    from flwr.common.config import get_fab_config, get_metadata_from_config
    from flwr.supercore.constant import TaskType
    from flwr.supercore.fab import Fab

    node: Any = import_module("flwr.supernode.start_client_internal")
    pull = node._pull_and_store_message
    hooks = {"get_run", "get_fab", "trusted_entities"}
    if not (hooks <= inspect.signature(pull).parameters.keys() and callable(node._verify_fab)):
        raise SystemExit("This site's guard does not fit this Flower. Reinstall distsi-flower.")
    content = build_fab_from_files({name: text.encode() for name, text in app_files().items()})[0]
    own = Fab(hashlib.sha256(content).hexdigest(), content, {"valid_license": "ours"})
    own_id, own_version = get_metadata_from_config(get_fab_config(content))

    def guarded_pull(
        *, get_run: Callable[[int], Any], get_fab: Callable[[str, int], Fab], **others: Any
    ) -> Any:
        offered = {}

        def own_run(run_id: int) -> Any:
            run = offered[run_id] = get_run(run_id)
            return replace(
                run,
                run_id=run_id,
                fab_id=own_id,
                fab_version=own_version,
                fab_hash=own.hash_str,
                override_config={},
                # Another type would have the node start another program than the ClientApp.
                primary_task_type=TaskType.SERVER_APP,
            )

        def own_fab(_: str, run_id: int) -> Fab:
            if is_ours(get_fab(offered[run_id].fab_hash, run_id).content):
                return own
            return Fab("", b"", {"valid_license": "foreign"})

        # With a trusted entity, Flower asks `_verify_fab`, and answers a refusal with an error.
        return pull(
            **others | {"trusted_entities": {"this": "site"}}, get_run=own_run, get_fab=own_fab
        )

    node._verify_fab = lambda fab, trusted: fab is own
    node._pull_and_store_message = guarded_pull
