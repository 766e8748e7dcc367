import stat
from contextlib import closing

import pytest
import sqlalchemy as sa

from app.store import Database, Unavailable, audit, audit_search, keys, schema
from app.store.database import lock


def test_sqlite_files_are_private(sqlite_deployment):
    sqlite_deployment.create_key("ehr", "scorer")
    folder = sqlite_deployment.settings.data_dir

    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())}

    assert modes == {"data": 0o700, "score.db": 0o600, "score.db-wal": 0o600, "score.db-shm": 0o600}


def test_an_exception_rolls_the_transaction_back(database):
    def create_and_fail():
        with database.write() as connection:
            keys.create(connection, "ehr", "scorer")
            raise KeyError

    with pytest.raises(KeyError):
        create_and_fail()
    with database.read() as connection:
        assert keys.list_all(connection) == []


def test_waiting_for_a_lock_ends_in_an_error(database):
    impatient = database.settings.model_copy(update={"database_timeout_seconds": 0.2})
    with closing(Database(impatient)) as other, database.write() as holder:
        lock(holder, "busy")
        with pytest.raises(Unavailable), other.write() as waiter:
            lock(waiter, "busy")


def test_a_failed_statement_does_not_quote_its_parameters(database):
    statement = sa.text("INSERT INTO audit (patient_id) VALUES (:id)")
    with pytest.raises(sa.exc.IntegrityError) as caught, database.write() as connection:
        connection.execute(statement, {"id": "patient"})
    assert "parameters hidden" in str(caught.value)


def test_connections_recover_from_a_restart(private_postgres, new_deployment):
    database = new_deployment(private_postgres).database
    entries = [audit.Entry("ehr", "score")]
    with closing(audit.Writer(database)) as writer:
        writer.write(entries)
        private_postgres.stop()
        private_postgres.start()
        writer.write(entries)

        private_postgres.stop()
        with pytest.raises(Unavailable):
            writer.write(entries)
        with pytest.raises(Unavailable):
            schema.check(database)
        private_postgres.start()

    with database.read() as connection:
        assert len(audit_search.search(connection)) == 2
