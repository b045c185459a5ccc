"""Chooses where a job's encoding runs: nowhere for a dry run, on a Dask cluster, or in this process."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING

from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.search.ingest.encoding import Encoder, encode_here, pretend
from rdcmh_jax.search.ingest.finished import Finished
from rdcmh_jax.search.ingest.request import Request
from rdcmh_jax.search.store.folder import Manifest

if TYPE_CHECKING:
    from rdcmh_jax.model.model import Model


@contextmanager
def encoder_for(
    request: Request, manifest: Manifest, get_model: Callable[[], "Model"], *, resumes: bool = True
) -> Iterator[Encoder]:
    """Gives the job's encoder. One that `resumes` keeps its results on disk until `delete_finished`."""
    if request.dry_run:
        yield partial(pretend, manifest.code_bytes)
        return
    with ExitStack() as stack:
        encoder: Encoder = partial(encode_here, get_model)
        if request.dask:
            if request.encoders:
                raise RdcmhError("`dask` cannot send your own `encoders` to its workers. Leave out `dask`.")
            try:
                from rdcmh_jax.search.ingest import cluster
            except ModuleNotFoundError as error:
                raise RdcmhError(
                    "`dask` needs Dask. In the project's folder, run: pip install '.[dask]'"
                ) from error
            encoder = partial(
                cluster.encode_on_cluster, stack.enter_context(cluster.connected(request.dask)), get_model
            )
        if resumes:
            # Features are quicker to encode again than to look up, unless they are sent to a cluster.
            keeps_features = bool(request.dask) and not manifest.embedding_width
            fingerprint = manifest.embedder_fingerprint or manifest.model_fingerprint
            encoder = partial(
                Finished(request.out, fingerprint, keeps_features=keeps_features).resuming, encoder
            )
        yield encoder
