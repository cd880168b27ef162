"""Records the commit in a wheel or a source distribution, since neither has a .git folder."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class RecordCommit(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder = tempfile.TemporaryDirectory()
        if version == "editable":  # it runs from the checkout, whose commit moves on
            return
        package = Path(self.root).resolve() / "bench/subgridbench"
        provenance = runpy.run_path(str(package / "provenance.py"))
        record = Path(self.folder.name, provenance["RECORD"])
        record.write_text(provenance["commit"](package) or "", encoding="utf-8")
        build_data["force_include"][str(record)] = f"bench/subgridbench/{record.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.folder.cleanup()
