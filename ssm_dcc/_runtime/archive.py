"""The container of saved results and checkpoints: an .npz of plain arrays and a JSON header."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ssm_dcc._runtime.files import DAMAGE, write_atomically

MAX_BYTES = 2 * 10**9
"""Unpacked. A result for a million observations of one component takes a little less."""


def write_archive(path: Path, kind: str, version: int, header: Any, arrays: dict[str, Any]) -> None:
    text = json.dumps({"kind": f"ssm_dcc {kind}", "format": version, "content": header})
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    write_atomically(path, buffer.getvalue())


def read_archive(path: Path, kind: str, newest: int) -> tuple[Any, dict[str, Any]]:
    if not path.is_file():
        raise ValueError(f"There is no file {os.fspath(path)!r}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size <= MAX_BYTES:
            with np.load(path, allow_pickle=False) as file:
                header = json.loads(file["header"].tobytes())
                if header["kind"] != f"ssm_dcc {kind}":
                    raise KeyError(kind)
                version = int(header["format"])
                content = header["content"]
                arrays = {name: file[name] for name in file.files if name != "header"}
    except PermissionError:
        raise ValueError(f"{path} cannot be read. Check its permissions.") from None
    except DAMAGE as error:
        raise not_ours(path, kind) from error
    if size > MAX_BYTES:
        raise ValueError(f"{path} unpacks to over {MAX_BYTES // 10**9} GB, the limit for a {kind}.")
    if version > newest:
        raise ValueError(f"{path} has format {version}, from a newer release. Upgrade ssm_dcc.")
    return content, arrays


def not_ours(path: Path, kind: str) -> ValueError:
    return ValueError(
        f"{path} is not an ssm_dcc {kind}, or is damaged or cut short. "
        "Check the path, or copy the file again from where it was written."
    )
