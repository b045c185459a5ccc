"""From the plan's rows to configs, each with a key that names it by its settings."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property

from rdcmh_jax.config.automatic import chosen_only
from rdcmh_jax.config.baselines import with_released_keys
from rdcmh_jax.config.overrides import OPTIONS, flatten, override, with_defaults
from rdcmh_jax.config.schema import BELONGS_TO, INCIDENTAL, Config, EncoderConfig, Settings, encoder_section
from rdcmh_jax.encoders.backbones import find_backbone
from rdcmh_jax.errors import RdcmhError
from rdcmh_jax.experiments import version_1
from rdcmh_jax.experiments.manifest import file_name
from rdcmh_jax.experiments.plan import PARTS, PRETRAINED, SHALLOW, Variant, method_row
from rdcmh_jax.experiments.runner import Runner
from rdcmh_jax.methods.method import Method
from rdcmh_jax.methods.registry import METHODS
from rdcmh_jax.runs.defaults import resolve

SHALLOW_BACKBONES = {"features": "features", "image": "pixels", "text": "words"}


@dataclasses.dataclass(frozen=True)
class Setup:
    """A row of a part at one code length: a run, but for its seed. `settings` has the defaults filled in."""

    part: str
    variant: Variant
    config: Config
    settings: Settings

    @cached_property
    def key(self) -> str:
        digest = hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()
        return f"{file_name(self.config.method)}-{self.config.bits}-{digest[:12]}"

    def __str__(self) -> str:
        return f"{self.part}: {self.variant.name}, {self.config.bits} bits"


class Planner:
    """Applies the plan to one config, with rows for the user's `own` methods among the built-in ones.

    For a folder that version 0.1 began, `version_1_runs` has the settings of its runs.
    """

    def __init__(
        self, base: Config, own: Sequence[Method] = (), version_1_runs: Sequence[Settings] | None = None
    ) -> None:
        self.runner, self.methods = Runner(), METHODS | {method.name: method for method in own}
        self.data, self._version_1_runs = self.runner.dataset(base.data), version_1_runs
        self.base = override(chosen_only(base) if version_1_runs is None else base, {"method": "rdcmh"})
        self.setups = cache(self._setups)

    def why_skipped(self, part: str) -> str:
        needs, image = PARTS[part].needs, self.data.modalities.get("image")
        if needs == "raw images" and (image is None or image.kind != "image"):
            return "it trains an image network, and this data has no raw images"
        if needs == "labels" and not self.data.labels[self.data.train].any():
            return "it hides labels, and this data has none"
        return ""

    def own_rows(self, part: str, lengths: Sequence[int]) -> dict[str, Settings]:
        """What a folder keeps of the user's methods, so that its tables need none of their code."""
        setups = (setup for bits in lengths for setup in self.setups(part, bits))
        return {
            f"{s.config.bits} {s.config.method}": s.settings for s in setups if s.config.method not in METHODS
        }

    def shown(self, part: str, bits: int, own_rows: Mapping[str, Settings]) -> list[Setup]:
        """The built-in methods' rows, then those that `own_rows` gave, which can be shown but not run."""
        setups = [setup for setup in self.setups(part, bits) if setup.config.method in METHODS]
        for name, settings in own_rows.items():
            length, _, method = name.partition(" ")
            if length == str(bits):
                variant = method_row(method, PARTS[part].of_methods or {})
                setups.append(
                    Setup(part, variant, override(self.base, variant.changes | {"bits": bits}), settings)
                )
        return setups

    def _variants(self, part: str) -> list[Variant]:
        variants, changes = PARTS[part].variants, PARTS[part].of_methods
        if changes is not None:
            variants = [method_row(method, changes) for method in self.methods]
        labeled = self.data.train_labels.any()
        return (
            [] if self.why_skipped(part) else [each for each in variants if labeled or not each.needs_labels]
        )

    def _setups(self, part: str, bits: int) -> list[Setup]:
        setups: dict[str, Setup] = {}
        for variant in self._variants(part):
            changes = {"bits": bits} | self._spelled_out(variant.changes)
            if variant.trained_like:
                model = setups[variant.trained_like].settings
                changes = {key: value for key, value in model.items() if key.startswith("train.")} | changes
            setups[variant.name] = Setup(part, variant, *self._resolved(self._changed(changes)))
        return list(setups.values())

    def _changed(self, changes: Settings) -> Config:
        """A setting that a row makes automatic again loses its tuned value too."""
        config = override(self.base, changes)
        defaults = {
            method: {key: value for key, value in own.items() if changes.get(key, value) is not None}
            for method, own in config.defaults.items()
        }
        offered = self.methods[config.method].defaults
        options = {name: value for name, value in config.options.items() if OPTIONS + name in offered}
        return dataclasses.replace(config, defaults=defaults, options=options)

    def _resolved(self, config: Config) -> tuple[Config, Settings]:
        """The config to run, and the settings that name the run."""
        method = self.methods[config.method]
        resolved = config if self._version_1_runs is None else with_defaults(config, version_1.FIXED)
        # A row that cannot be resolved must not stop the others: its runs meet the error and record it.
        with suppress(RdcmhError, ImportError):
            dataset = self.runner.dataset(config.data)
            if self._version_1_runs is not None:
                if config.method in version_1.METHODS:
                    return version_1.resolve(
                        dataclasses.replace(config, defaults={}), dataset, self._version_1_runs
                    )
                config = with_defaults(config, version_1.features_defaults(dataset))
            resolved = resolve(config, dataset, method)
        unnamed = (*INCIDENTAL, "seed")
        settings = {key: x for key, x in flatten(resolved).items() if x is not None and key not in unnamed}
        settings = with_released_keys(settings, method.name)
        return config, settings | ({"code": method.code_digest} if method.code_digest else {})

    @cached_property
    def _usual(self) -> Config:
        config = self._resolved(self._changed({}))[0]
        return resolve(config, self.data, METHODS["rdcmh"])

    def _spelled_out(self, changes: Settings) -> Settings:
        """The changes under real config keys, with real backbones."""
        spelled = {key: value for key, value in changes.items() if not key.startswith("*.")}
        for name, modality in self.data.modalities.items():
            section = encoder_section(name)
            own = {
                key.partition(".")[2]: value
                for key, value in changes.items()
                if key.startswith(("*.", f"{section}."))
            }
            if not own:
                continue
            usual = self._usual.encoder(name)
            if own.get("backbone") == SHALLOW:
                own["backbone"] = SHALLOW_BACKBONES[modality.kind]
            elif own.get("backbone") == PRETRAINED:
                pretrained = find_backbone(usual.backbone, modality.kind).pretrained
                own["backbone"] = usual.backbone if pretrained else "resnet18"
            for choice, dependents in BELONGS_TO.items():
                if choice in own and own[choice] != getattr(usual, choice):
                    own = {key: getattr(EncoderConfig(), key) for key in dependents} | own
            spelled |= {f"{section}.{key}": value for key, value in own.items()}
        return spelled
