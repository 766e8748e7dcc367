"""The part of a panel that all its models share, and that is stored only once."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from model_core.latent.label_free_fit import LabelFreeFit
from score_ehr.features.encoding import Features
from score_ehr.features.shared import SharedFeatures, in_model_order
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.options import TrainingConfig
from score_ehr.persistence.archive import FORMAT, Arrays, as_damage, damaged, pack, unpack
from score_ehr.persistence.model_file import Manifest

_MANIFEST = "shared.json"
# A member's file leaves out each of these that equals the shared one.
_FIELDS = ("covariates", "code_map", "counting", "analytes")
_ARRAYS = ("own_rows", "fallback_own_rows")
_REFERENCE = "shared_sha256"


class _SharedManifest(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    format: int
    config: TrainingConfig
    features: SharedFeatures
    names: dict[str, str]
    fit: dict[str, object]


@dataclass(frozen=True, eq=False)
class SharedPart:
    """The options, features, code names and label-free fit of a panel."""

    config: TrainingConfig
    features: SharedFeatures
    names: dict[str, str]
    fit: LabelFreeFit

    @cached_property
    def without_anchors(self) -> Features:
        """The features that the label-free fit used."""
        return self.features.without_anchors(self.config)

    def fit_for(self, features: Features) -> LabelFreeFit:
        """Return the label-free fit with the columns of one phenotype's model."""
        positions = {column: j for j, column in enumerate(self.without_anchors.columns)}
        return self.fit.with_columns(np.array([positions.get(c, -1) for c in features.columns]))

    @cached_property
    def content(self) -> bytes:
        arrays, values = self.fit.to_state()
        manifest = _SharedManifest(
            format=FORMAT, config=self.config, features=self.features, names=self.names, fit=values
        )
        return pack(_MANIFEST, manifest.model_dump(), arrays)

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @classmethod
    def from_bytes(cls, data: bytes, limits: ReadLimits = ReadLimits()) -> Self:  # noqa: B008
        fields, arrays = unpack(_MANIFEST, data, limits)
        with as_damage():
            manifest = _SharedManifest.model_validate(fields)
        try:
            fit = LabelFreeFit.from_state(arrays, manifest.fit)
        except ValueError as error:
            raise damaged(str(error)) from None
        shared = cls(manifest.config, manifest.features, manifest.names, fit)
        vars(shared)["content"] = data  # another version of zlib may compress it differently
        return shared

    def remove_from(self, manifest: Manifest, arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
        """Return the fields and arrays that belong to one member alone."""
        same = {name for name in _FIELDS if getattr(manifest, name) == getattr(self.features, name)}
        fields = manifest.model_dump(exclude={"codes", "names", *same})
        fields["codes"] = in_model_order(set(manifest.codes) - set(self.features.codes))
        fields["names"] = {
            c: text for c, text in manifest.names.items() if self.names.get(c) != text
        }
        rows = self.fit.model.loadings.own_rows
        own_arrays = {
            name: array
            for name, array in arrays.items()
            if name not in _ARRAYS or rows is None or not np.array_equal(array, rows)
        }
        return fields | {_REFERENCE: self.sha256}, own_arrays

    def add_to(self, fields: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
        """Undo `remove_from`. The member refers to the shared arrays, and does not copy them."""
        fields = dict(fields)
        if fields.pop(_REFERENCE, None) != self.sha256:
            raise damaged("it belongs to another panel")
        try:
            fields["codes"] = in_model_order({*self.features.codes, *fields["codes"]})
            fields["names"] = self.names | fields["names"]
        except (KeyError, TypeError):
            raise damaged("a member has no list of codes or names") from None
        rows = self.fit.model.loadings.own_rows
        indexed = (name for name in _ARRAYS if name.replace("own_rows", "row_of_code") in arrays)
        shared_arrays = {} if rows is None else dict.fromkeys(indexed, rows)
        shared_fields = {name: getattr(self.features, name) for name in _FIELDS}
        return shared_fields | fields, {**shared_arrays, **arrays}
