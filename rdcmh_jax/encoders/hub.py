"""Finds a file of a pretrained network: in a folder, in the Hugging Face cache, or on the hub."""

import logging
import re
from pathlib import Path

from rdcmh_jax.errors import RdcmhError

logger = logging.getLogger(__name__)


class HubUnreachableError(RdcmhError):
    """The file is not in the cache, and the hub does not answer."""


def find_file(source: str, filename: str) -> Path:
    """`filename` in the folder or Hugging Face repository `source`. A cached file needs no network."""
    folder = Path(source).expanduser()
    if folder.is_dir():
        if not (folder / filename).is_file():
            raise RdcmhError(f"{folder} holds no {filename}. Copy it there; pickled weights are never read.")
        return folder / filename
    if folder.exists():
        raise RdcmhError(f"{source} is a file. Give the folder that holds {filename}.")
    if not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source):
        raise RdcmhError(f"'{source}' is neither a folder nor a Hugging Face name of the form owner/model.")
    return _from_hub(source, filename)


def _from_hub(repository: str, filename: str) -> Path:
    from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

    try:
        cached = try_to_load_from_cache(repository, filename)
        if isinstance(cached, str):
            return Path(cached)
        logger.info("Downloading %s of %s from Hugging Face", filename, repository)
        return Path(hf_hub_download(repository, filename))
    except errors.LocalEntryNotFoundError as error:
        raise HubUnreachableError(
            f"Cannot reach Hugging Face for {filename} of {repository}. Go online once, "
            "or put the file in a folder and give that as the weights."
        ) from error
    except Exception as error:
        raise RdcmhError(f"Cannot download {filename} of {repository}: {error}") from error
