"""Says which parts of the paper's method a loss's settings keep."""

from rdcmh_jax.config.schema import LossConfig
from rdcmh_jax.core.similarity import BLEND_LABEL_SHARE

OFF = "off"


def paper_parts(loss: LossConfig) -> dict[str, str]:
    """Returns the state of each of the paper's five parts, given a run's filled-in settings."""
    ranks = loss.ranking_weight > 0
    terms = "4" if loss.within_weight else "2 of 4"
    parts = {
        "Eq. 1's feature similarity": _similarity(loss),
        "bins": str(_bins_in_use(loss)),
        "weight 1 - s_ij": "on" if loss.weighted else OFF,
        "ranking terms": terms + (", as printed" if loss.cross_terms == "printed" else ""),
    }
    parts = parts if ranks else dict.fromkeys(parts, OFF)
    return parts | {"B step": f"lambda {loss.quantization_weight:g}" if loss.quantization_weight else OFF}


def describe_parts(loss: LossConfig) -> str:
    """Returns a line for the log of a run."""
    parts = "; ".join(f"{name}: {state}" for name, state in paper_parts(loss).items())
    return f"The paper's parts. {parts}."


def _bins_in_use(loss: LossConfig) -> int:
    """Counts the bins that two labeled items can fall in. `overlap` leaves a gap that no similarity is in."""
    if loss.binning != "level" or loss.similarity != "blend":
        return loss.bins
    unrelated, related = 1 - BLEND_LABEL_SHARE, BLEND_LABEL_SHARE * loss.overlap
    return sum(at / loss.bins < unrelated or (at + 1) / loss.bins > related for at in range(loss.bins))


def _similarity(loss: LossConfig) -> str:
    if loss.similarity != "blend":
        return "as printed" if loss.similarity == "printed" else OFF
    # With a full overlap, labels alone decide the bin, and features count only through these.
    counts = loss.weighted or loss.margin or loss.focus or loss.overlap < 1 or _bins_in_use(loss) > 2
    return "blended" if counts or loss.binning == "size" else OFF
