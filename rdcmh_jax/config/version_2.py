"""Reads the config.json of a run by version 0.2, in which MITH and UCCH had no memory bank."""

import dataclasses

from rdcmh_jax.config.overrides import flatten, override
from rdcmh_jax.config.schema import Config, Settings

# What that version did where there is now an option.
IMPLIED_OPTIONS: dict[str, Settings] = {
    "mith": {"options.bank": 0, "options.contrast_codes": True},
    "ucch": {"options.bank": 0},
}


def upgrade(config: Config) -> Config:
    """Fills in the options that a run's config lacks. A config that no run wrote is returned as it is."""
    implied, present = IMPLIED_OPTIONS.get(config.method, {}), flatten(config)
    if not implied or config.automatic.get("follow", {}).get("method") != config.method:
        return config
    missing = {key: value for key, value in implied.items() if key not in present}
    if not missing:
        return config
    automatic = config.automatic | {"values": config.automatic["values"] | missing}
    return dataclasses.replace(override(config, missing), automatic=automatic)
