"""Read Patients, merge the records of one person, and find the person whom a reference means."""

from score_ehr.errors import quote
from score_ehr.sources.fhir.elements import Resource, at, fhir_error, first_time, items, text
from score_ehr.sources.fhir.parsed_resources import Person
from score_ehr.sources.fhir.records import BundleScope, Directory, Record, Successors
from score_ehr.sources.fhir.references import identifier_reference, read_reference, split_server
from score_ehr.sources.fhir.versions import keep_newest, namesakes

_MAY_BE_TWO_PEOPLE = (
    "Patients with the same id were read as one person, although they share no identifier and "
    "differ in their fullUrl, date of birth or sex. If they are different people, give each their "
    "own id."
)


def read_person(patient: Resource) -> Person:
    sex = text(patient, "gender")
    identifiers = (identifier_reference(found, "Patient") for found in items(patient, "identifier"))
    links = (
        (read_reference(at(link, "other"), "Patient"), text(link, "type"))
        for link in items(patient, "link")
    )
    return Person(
        text(patient, "id"),
        first_time(patient, ("birthDate",), None)[0],
        sex if sex in ("female", "male") else None,
        list(filter(None, identifiers)),
        [(other, relation) for other, relation in links if other],
    )


class Patients:
    def __init__(self, records: list[Record], gaps: dict[str, None]) -> None:
        for versions in namesakes(records):
            _check_one_person(versions, gaps)
            keep_newest(versions, gaps)
        self._persons = {
            record: record.content
            for record in records
            if isinstance(record.content, Person) and not record.replaced_by
        }
        self._directory, self._successors = Directory(records), Successors[Record]()
        self._only_patients: dict[BundleScope, Record | None] = {}
        other_names = [
            (name, record)
            for record, person in self._persons.items()
            for name in _other_names(person)
            if name not in self._directory
        ]
        for name, record in other_names:
            self._directory.add(name, record)
        for record, person in self._persons.items():
            for name, relation in person.links:
                self._link(record, name, relation)
        # An identifier that only the records of one person share is not ambiguous.
        self._merged = Directory(())
        for name, record in other_names:
            self._merged.add(name, self._successors.last(record))

    def people(self) -> dict[Record, Person]:
        """Return each person by their surviving record."""
        return {r: person for r, person in self._persons.items() if self._successors.last(r) is r}

    def owner(self, subject: str | None, origin: Record) -> Record | str | None:
        """Return the record of the Patient whom `origin` is about, or else its subject.

        A resource that names no subject is about the only Patient of its Bundle.
        """
        if subject is None:
            return self._only_patient(origin.bundle)
        found = self._directory.find(subject, origin) or self._merged.find(subject, origin)
        return self._successors.last(found) if found in self._persons else subject

    def _link(self, record: Record, name: str, relation: str | None) -> None:
        other = self._directory.find(name, record)
        if other is None:
            for unclaimed in {name, split_server(name)[1]}:
                if unclaimed not in self._directory:
                    self._directory.add(unclaimed, record)
        elif other not in self._persons:
            return
        elif relation == "replaces":
            self._successors.replace(other, record)
        elif relation in ("replaced-by", "refer"):
            self._successors.replace(record, other)

    def _only_patient(self, bundle: BundleScope | None) -> Record | None:
        if bundle is None:
            return None
        if bundle not in self._only_patients:
            found = {self._successors.last(r.replaced_by or r) for r in bundle.patients}
            only = next(iter(found)) if len(found) == 1 else None
            self._only_patients[bundle] = only if found else self._only_patient(bundle.parent)
        return self._only_patients[bundle]


def _other_names(person: Person) -> set[str]:
    """Return the references that can mean a person, apart from Patient/id and the fullUrl."""
    values = (name.partition("|")[2] for name in person.identifiers)
    names = {*person.identifiers, *(f"Patient?identifier={value}" for value in values if value)}
    return names | {person.id, f"urn:uuid:{person.id.lower()}"} if person.id else names


def _check_one_person(records: list[Record], gaps: dict[str, None]) -> None:
    """Reject different people with the same id, because results are reported by that id."""
    persons = [(r, r.content) for r in records if isinstance(r.content, Person)]
    if not persons:
        return
    first, person = persons[0]
    identifiers = set(person.identifiers)
    systems = {name.partition("|")[0] for name in identifiers}
    for record, other in persons[1:]:
        if not identifiers.isdisjoint(other.identifiers) or (
            first.server and first.url == record.url
        ):
            continue
        urls_differ = _differ(first.url, record.url)
        details_differ = (
            _differ(person.born, other.born)
            or _differ(person.sex, other.sex)
            or any(name.partition("|")[0] in systems for name in other.identifiers)
        )
        if _differ(first.server, record.server) or (
            details_differ and (urls_differ or first.bundle is not record.bundle)
        ):
            raise fhir_error(
                f"Two different Patients are both called {quote(first.name or first.url)}. Give "
                "each their own id, or a shared identifier if they are one person."
            )
        if urls_differ or details_differ:
            gaps[_MAY_BE_TWO_PEOPLE] = None


def _differ(first: object, second: object) -> bool:
    return first is not None and second is not None and first != second
