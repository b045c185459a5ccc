"""Reads Wiki (Rasiwasia et al., 2010): 2,866 pairs of SIFT histograms and LDA topics."""

import hashlib
import logging
from pathlib import Path

import numpy as np
import scipy.io

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.modalities import Features
from rdcmh_jax.data.named.locate import candidate_folders
from rdcmh_jax.data.source import Source, Split
from rdcmh_jax.errors import RdcmhError

CHECKSUMS = {
    "categories.list": "4929f3ee00e9de9ffe11f9ab18fc8919b0f6182cc801309409df2f2d05e2b0f5",
    "trainset_txt_img_cat.list": "30c1ba8afbe90da5986de9b12496b6dd2e4680d3876b79ab7aae2e437d5819a3",
    "testset_txt_img_cat.list": "ec3123ee31cc89dd95fbeb23eb73b2ecfd1d8909bba863723471aad99408c1eb",
    "raw_features.mat": "ca628f765a69575e168ab29eb97f5ade12fadf47b31de1328c7ff631c7f225ae",
}
MIRRORS = tuple(
    f"https://raw.githubusercontent.com/{place}"
    for place in (
        "emanuetre/crossmodal/40db7f5338a150ef8feff2787f4bb8b3df809355/wikipedia_info",
        "TongJiayan/Multimodal-Retrieve/4a30add0eaa84a1c9b12928eec81c136f72917cb/data/wiki",
        "BMC-SDNU/Cross-Modal-Retrieval/710256f3e0808835d30305bc878c8d74d796bfa2"
        "/Supervised-cross-modal-real-valued/JFSSL/wikipedia_info",
    )
)
TIMEOUT_SECONDS = (3.0, 10.0)  # to connect, and between two reads

logger = logging.getLogger(__name__)


def read(config: DataConfig) -> Source:
    folder = _checked_folder(config)
    features = scipy.io.loadmat(folder / "raw_features.mat")
    names = tuple((folder / "categories.list").read_text().split())
    train, test = (np.loadtxt(folder / f"{part}set_txt_img_cat.list", str) for part in ("train", "test"))
    text_ids, image_ids, classes = np.concatenate([train, test]).T
    classes = classes.astype(int) - 1
    rows = np.arange(len(classes))
    return Source(
        name="wiki",
        modalities={
            name: Features(np.ascontiguousarray(np.vstack([features[f"{key}_tr"], features[f"{key}_te"]])))
            for name, key in (("image", "I"), ("text", "T"))
        },
        ids=text_ids,
        labels=np.eye(len(names), dtype=np.uint8)[classes],
        label_names=names,
        split=Split(train=rows[: len(train)], query=rows[len(train) :], database=rows[: len(train)]),
        fields={"category": [names[number] for number in classes], "image_id": image_ids.tolist()},
    )


def _checked_folder(config: DataConfig) -> Path:
    folders = candidate_folders(config)
    folder = next((each for each in folders if not _missing(each)), folders[-1])
    if missing := _missing(folder):
        if config.paths:
            raise RdcmhError(f"{folder} lacks {', '.join(missing)}. Leave out `data.paths` to download Wiki.")
        _download(missing, folder)
    for name, checksum in CHECKSUMS.items():
        try:
            found = hashlib.sha256((folder / name).read_bytes()).hexdigest()
        except OSError as error:
            raise RdcmhError(f"Cannot read {folder / name}: {error.strerror}.") from error
        if found != checksum:
            raise RdcmhError(
                f"{folder / name} is corrupt: its checksum is wrong. Delete it to download it anew."
            )
    return folder


def _missing(folder: Path) -> list[str]:
    return [name for name in CHECKSUMS if not (folder / name).is_file()]


def _download(names: list[str], folder: Path) -> None:
    """Takes each file from the first mirror that has it whole. A mirror that fails is not asked again."""
    import pooch

    logger.info("Downloading Wiki to %s", folder)
    pooch.get_logger().setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(progressbar=logger.isEnabledFor(logging.INFO), timeout=TIMEOUT_SECONDS)
    pending, failure = list(names), ""
    for mirror in MIRRORS:
        try:
            while pending:
                name = pending[0]
                pooch.retrieve(
                    f"{mirror}/{name}", f"sha256:{CHECKSUMS[name]}", name, folder, None, downloader
                )
                pending.pop(0)
            return
        except OSError as error:
            failure = error.strerror if isinstance(error.strerror, str) else type(error).__name__
        except ValueError:
            failure = "wrong checksum"
    raise RdcmhError(
        f"Cannot download Wiki ({failure}). Put {', '.join(pending)} from {MIRRORS[0]}/ in {folder}.\n"
        "The demo needs no download: use the config 'emoji'."
    )
