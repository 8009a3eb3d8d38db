"""Builds the wheel with maturin. Where the `protoc` that etcd's client needs is missing, gRPC's own stands in."""

import os
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import maturin
from maturin import build_sdist, get_requires_for_build_sdist, prepare_metadata_for_build_wheel

__all__ = [
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_wheel",
]

os.environ["MATURIN_NO_MISSING_BUILD_BACKEND_WARNING"] = "1"


def has_protoc() -> bool:
    return bool(os.environ.get("PROTOC") or shutil.which("protoc"))


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return [*maturin.get_requires_for_build_wheel(config_settings), *([] if has_protoc() else ["grpcio-tools"])]


def build_wheel(wheel_directory: str, config_settings: Any = None, metadata_directory: str | None = None) -> str:
    with tempfile.TemporaryDirectory() as folder:
        if not has_protoc():
            protoc = Path(folder, "protoc")
            protoc.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m grpc_tools.protoc "$@"\n')
            protoc.chmod(0o700)
            os.environ["PROTOC"] = str(protoc)
        return str(maturin.build_wheel(wheel_directory, config_settings, metadata_directory))
