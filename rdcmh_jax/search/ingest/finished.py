"""Encoded shards that are kept on disk until a job ends, so that a stopped one goes on from them."""

import base64
import hashlib
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from rdcmh_jax.data.images.references import Images
from rdcmh_jax.files import atomic_write
from rdcmh_jax.search.ingest.digests import input_digests, picture_digests
from rdcmh_jax.search.ingest.encoding import Encoded, Shard
from rdcmh_jax.search.store.origins import file_of, stamp_of

_OWN_FOLDER = re.compile(r"shards-[0-9a-f]{16}")
_OWN_FILE = re.compile(r"[0-9a-f]{32}\.json|\.[0-9a-f]{32}\.json\.\w+\.partial")


class FinishedShards:
    """A file a shard, named after the shard's inputs, in a folder that is named after the model."""

    def __init__(self, index: Path, model_fingerprint: str) -> None:
        self._folder = index / f"shards-{model_fingerprint[:16]}"

    def path_of(self, shard: Shard) -> Path:
        inputs: list[Any] = []
        for name, part in sorted(shard.items()):
            pictures = part.values.references if isinstance(part.values, Images) else []
            stamps = [(file_of(each), stamp_of(each) or picture_digests(Images([each]))) for each in pictures]
            inputs += name, part.owners.tolist(), stamps, input_digests(part)
        return self._folder / f"{hashlib.sha256(ascii(inputs).encode()).hexdigest()[:32]}.json"

    def remove(self) -> None:
        """Those of jobs with other models too."""
        for folder in self._folder.parent.iterdir():
            if _OWN_FOLDER.fullmatch(folder.name):
                with suppress(OSError), os.scandir(folder) as files:
                    for file in files:
                        if _OWN_FILE.fullmatch(file.name):
                            os.unlink(file)
                    folder.rmdir()


def save_shard(path: Path, encoded: Encoded) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(vars(encoded), default=lambda data: base64.b64encode(data).decode()).encode())


def load_shard(path: Path) -> Encoded | None:
    """None if there is none, or if it is damaged."""

    def by_place(saved: dict[str, str], convert: Any) -> dict[int, Any]:
        return {int(place): convert(value) for place, value in saved.items()}

    try:
        saved = json.loads(path.read_bytes())
        return Encoded(
            codes={name: by_place(each, base64.b64decode) for name, each in saved["codes"].items()},
            digests={name: by_place(each, str) for name, each in saved["digests"].items()},
            failures={name: by_place(each, str) for name, each in saved["failures"].items()},
            thumbnails=by_place(saved["thumbnails"], base64.b64decode),
            cut_texts=saved["cut_texts"],
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
