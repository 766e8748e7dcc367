"""Read which drug a resource is about, and the ingredients of a mixture."""

from collections.abc import Iterator

from score_ehr.sources.fhir.elements import Codes, Resource, at, codes, each, fhir_error, text
from score_ehr.sources.fhir.parsed_resources import Drug
from score_ehr.sources.fhir.records import Directory, Record
from score_ehr.sources.fhir.references import normalise_reference
from score_ehr.sources.fhir.statuses import is_not_asserted

DRUG_RESOURCES = ("Medication", "Substance")
_MAX_DEPTH = 10
_UNKNOWN = Drug(())


def read_drug(
    drug: Resource, unread: dict[str, Resource], names: dict[str, str] | None, depth: int = 0
) -> Drug:
    """Read a Medication or Substance, and remove from `unread` the contained ones that it uses."""
    if own_codes := codes(drug.get("code"), names):
        return Drug(own_codes)
    ingredients: list[Drug | str] = []
    prefix = "substance" if drug.get("resourceType") == "Substance" else "item"
    for ingredient in each(drug, "ingredient"):
        if at(ingredient, "isActive") is False:
            continue
        if reference := text(ingredient, f"{prefix}Reference.reference"):
            ingredients.append(referenced_drug(reference, unread, names, depth + 1))
        else:
            ingredients.append(Drug(codes(at(ingredient, f"{prefix}CodeableConcept"), names)))
    return Drug((), tuple(ingredients))


def referenced_drug(
    reference: str, unread: dict[str, Resource], names: dict[str, str] | None, depth: int = 0
) -> Drug | str:
    """Return a contained drug, or else the reference, which is resolved later."""
    if not reference.startswith("#"):
        return normalise_reference(reference)
    inner = unread.pop(reference, None)
    if inner is None or depth > _MAX_DEPTH or is_not_asserted(inner):
        return _UNKNOWN
    return read_drug(inner, unread, names, depth)


class Drugs:
    """Resolves references to drugs, with a limit on the total number of ingredients."""

    def __init__(self, directory: Directory, n_records: int) -> None:
        self._directory = directory
        # Many orders can share one large mixture, so a small input could stand for many events.
        self._limit = self._remaining = 100_000 + 10 * n_records

    def find(self, drug: Drug | str, origin: Record) -> tuple[Drug, Record]:
        if isinstance(drug, Drug):
            return drug, origin
        found = self._directory.find(drug, origin)
        return (
            (found.content, found)
            if found and isinstance(found.content, Drug)
            else (_UNKNOWN, origin)
        )

    def ingredients(self, mixture: Drug, origin: Record) -> Iterator[Codes]:
        """Yield the codes of each ingredient, which are empty if it is absent or has none."""
        pending, seen = [(mixture, origin)], {id(mixture)}
        while pending:
            drug, record = pending.pop()
            if not drug.ingredients:
                yield drug.codes
            self._remaining -= len(drug.ingredients)
            if self._remaining < 0:
                raise fhir_error(f"The drugs have more than {self._limit:,} ingredients in all.")
            for found in (self.find(ingredient, record) for ingredient in drug.ingredients):
                if id(found[0]) not in seen:
                    seen.add(id(found[0]))
                    pending.append(found)
