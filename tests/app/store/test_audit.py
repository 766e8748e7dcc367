from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone

from app.store import audit, audit_search
from tests.harness import audit_plans

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)


def write(database, entries):
    with closing(audit.Writer(database)) as writer:
        writer.write(entries)


def search(database, **filters):
    with database.read() as connection:
        return audit_search.search(connection, **filters)


def test_a_batch_reads_back_whole(database):
    entry = audit.Entry("ehr", "score", "m", 3, "p'1 %s é", {"job_id": "j"}, "request", NOON)
    write(database, [entry, audit.Entry("admin", "export")])

    export, score = search(database)
    entry.id = score.id
    assert score == entry
    assert (export.model, export.patient_id, export.detail) == (None, None, None)


def test_no_patient_id_can_fail_the_commit_it_shares(database):
    incompressible = "".join(chr(0x4E00 + number * 7919 % 20000) for number in range(5000))
    awkward = ["nul\x00", "half\ud800", incompressible, ""]
    write(database, [audit.Entry("ehr", "score", patient_id=id_) for id_ in awkward])

    assert [len(search(database, patient_id=id_)) for id_ in awkward] == [1, 1, 1, 1]


def test_filters_and_pages(database):
    write(
        database,
        [
            audit.Entry(f"caller{n % 2}", "score", "m", n, f"p{n}", at=NOON + timedelta(hours=n))
            for n in range(6)
        ],
    )

    def versions(**filters):
        return [entry.version for entry in search(database, **filters)]

    one_pm_utc = datetime(2026, 3, 1, 8, tzinfo=timezone(timedelta(hours=-5)))
    assert versions(actor="caller1") == [5, 3, 1]
    assert versions(patient_id="p2", model="m") == [2]
    assert versions(since=one_pm_utc, until=NOON + timedelta(hours=3)) == [2, 1]
    assert versions(action="export") == []
    assert versions(before=search(database, limit=2)[-1].id, limit=2) == [3, 2]
    assert len(versions(since=datetime.min.replace(tzinfo=timezone(timedelta(hours=9))))) == 6


def test_each_filter_is_searched_by_its_own_index(empty_deployment):
    with empty_deployment.database.write() as connection:
        audit_plans.fill(connection, 20_000)
        for name, value in audit_plans.filters(20_000).items():
            first, plan = audit_plans.search_with_plan(connection, **{name: value}, limit=5)
            later, later_plan = audit_plans.search_with_plan(
                connection, **{name: value}, before=first[0].id, limit=4
            )
            assert audit_plans.index_for(name) in plan
            assert audit_plans.index_for(name) in later_plan
            assert later == first[1:]
