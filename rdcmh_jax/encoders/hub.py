"""Finds a file of a pretrained network: in a folder, in the Hugging Face cache, or on the hub."""

import logging
import os
import re
from contextlib import suppress
from pathlib import Path

from rdcmh_jax.errors import RdcmhError

logger = logging.getLogger(__name__)


class DownloadError(RdcmhError):
    """The file is not in the cache, and the hub cannot be reached or the transfer failed."""


def find_file(source: str, filename: str) -> Path:
    """`filename` in the folder or Hugging Face repository `source`. A cached file needs no network."""
    folder = Path(os.path.expanduser(source))
    if folder.is_dir():
        if not (folder / filename).is_file():
            raise RdcmhError(f"{folder} holds no {filename}. Copy it there: no other format is read.")
        return folder / filename
    if folder.exists():
        raise RdcmhError(f"{source} is a file. Give the folder that holds {filename}.")
    if not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source):
        raise RdcmhError(f"'{source}' is neither a folder nor a Hugging Face name of the form owner/model.")
    return _from_hub(source, filename)


def _from_hub(repository: str, filename: str) -> Path:
    import huggingface_hub as hub
    from huggingface_hub import errors

    try:
        cached = hub.try_to_load_from_cache(repository, filename)
        if isinstance(cached, str):
            return Path(cached)
        # This asks once, where a download would go on retrying for half a minute when offline.
        hub.get_hf_file_metadata(hub.hf_hub_url(repository, filename))
        logger.info("Downloading %s of %s from Hugging Face", filename, repository)
        with suppress(errors.EntryNotFoundError):  # it lands beside the weights, which are checked against it
            hub.hf_hub_download(repository, "config.json")
        return Path(hub.hf_hub_download(repository, filename))
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise RdcmhError(
            f"'{repository}' is neither a folder nor a Hugging Face model open to you. "
            "Check the name, or log in with `hf auth login`."
        ) from error
    except Exception as error:  # the client's own errors, and those of whichever HTTP library it uses
        if getattr(getattr(error, "response", None), "status_code", None) == 404:
            raise RdcmhError(
                f"Hugging Face has no {filename} for {repository}. Give other weights."
            ) from error
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        raise DownloadError(
            f"Cannot download {filename} of {repository} from Hugging Face ({reason}). "
            "Try again online, or put the file in a folder and give that as the weights."
        ) from error
