"""A database is a cohort. Every test uses a real one."""

import io
import json
import sys
import traceback
import zipfile
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import polars as pl
import pytest
from typer.testing import CliRunner

import score_ehr
from app.cli import cli
from score_ehr import CohortError
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.io.database.open_as_cohort import open_database
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.formats import open_table
from score_ehr.options import TrainingConfig
from tests.harness.processes import free_port
from tests.score_ehr.exports import clinic
from tests.score_ehr.exports.databases import ARGUMENT, KINDS, VARIABLE, new_database
from tests.score_ehr.sources.support import as_parquet

pytestmark = pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")

EVENTS = [["patient_id", "code"], [1, "I50.9"], [1, "I50.9"], [2, "E11.9"]]
COUNTS = [{"I50.9": 2}, {"E11.9": 1}]
PERSONS = clinic.people(80, seed=1)
LABELS = [["patient_id", "label", "index_date"], *([p.id, p.label, clinic.INDEX] for p in PERSONS)]
OPTIONS = {"anchors": [clinic.ANCHOR], "covariates": ["age", "female"], **clinic.WINDOW}
OPTIONS |= {"rank": 2, "max_em_steps": 0}
SECRET = "s3cret-word"


@pytest.fixture(params=KINDS)
def database(request):
    with new_database(request.param, {"events": EVENTS}, request) as filled:
        yield filled


def only(*kinds):
    marked = [k for k in KINDS if getattr(k, "values", [k])[0] in kinds]
    return pytest.mark.parametrize("database", marked, indirect=True)


def queries(**by_name):
    return {name: {"query": query} for name, query in by_name.items()}


def run(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def cells_of(table):
    positions = range(len(table.header))
    (batch,) = table.scan(positions)
    return {table.header[p]: batch.column(p).text.to_list() for p in positions}


def everything_in(error):
    """The text of an error, with that of any error that is attached to it."""
    attached = error.__cause__ or error.__context__
    return "".join(traceback.format_exception(error)) + (
        everything_in(attached) if attached else ""
    )


@only("postgresql", "duckdb")
def test_typed_cells_are_read_as_from_parquet(database):
    rows = [
        ["id", "amount", "weight", "day", "flag", "text"],
        [2**53 + 1, Decimal("250.10"), 3.0, date(2024, 1, 31), True, " Zürich "],
        [7, Decimal("3.00"), 0.1, date(1899, 12, 30), False, ""],
        [8, None, None, None, None, None],
    ]
    database.add({"typed": rows})
    context = ReadContext()
    with open_database(database.cohort, context) as (_, typed):
        cells = cells_of(open_table(typed, context))
    parquet = InputFile.of(as_parquet(rows), "cohort", ReadLimits())
    assert cells == cells_of(open_table(parquet, context))


@pytest.mark.slow
@pytest.mark.parametrize(("zone", "count"), [(None, 1), ("America/Denver", 2)])
@only("postgresql", "duckdb")
def test_a_time_with_a_zone_is_read_as_from_parquet(database, files, monkeypatch, zone, count):
    monkeypatch.setenv("PGTZ", "Asia/Tokyo")
    monkeypatch.setenv("PGDATESTYLE", "SQL, DMY")
    denver = timezone(timedelta(hours=-7))
    times = [datetime(2024, 1, 2, hour, tzinfo=denver).astimezone(UTC) for hour in (9, 19)]
    rows = [["patient_id", "code", "date"], *([1, "I50.9", time] for time in times)]
    database.add({"timed": rows})
    patients = "patient_id,index_date\n1,2024-01-02\n"
    options = {"time_zone": zone, "window_days_before": 0, "window_days_after": 0}
    sources = queries(events="SELECT * FROM timed")
    counts = files.read(database.cohort, patients, sources=sources, **options).counts
    assert counts == files.read(as_parquet(rows), patients, **options).counts == [{"I50.9": count}]


@only("sqlite")
def test_a_column_of_sqlite_may_mix_types(database, files):
    database.execute(
        "CREATE TABLE mixed (patient_id, code)",
        "INSERT INTO mixed VALUES (1, 'I50.9'), (1.0, 4280), ('1', CAST('I50.9' AS BLOB))",
    )
    result = files.read(database.cohort, sources=queries(events="SELECT * FROM mixed"))
    assert (result.ids, result.counts) == (["1"], [{"I50.9": 2, "4280": 1}])


@only("postgresql", "duckdb")
def test_columns_of_unusual_types_do_not_stop_detection(database, files):
    database.execute(
        """CREATE TABLE drugs AS SELECT 2 AS patient_id, 'metformin' AS drug_code,
        ARRAY[1, 2] AS doses, INTERVAL '3 days' AS lasting, '\\xff'::bytea AS scan,
        TIME '10:00' AS given, gen_random_uuid() AS token, DATE 'infinity' AS valid_to"""
    )
    assert files.read(database.cohort).counts == [{"E11.9": 1, "metformin": 1}, COUNTS[0]]


def test_one_query_may_be_wide_and_hold_the_labels(database, files):
    query = """SELECT patient_id, patient_id = 1 AS label, count(*) AS "I50.9", 0 AS "E11.9"
        FROM events GROUP BY patient_id ORDER BY patient_id"""
    result = files.read(database.cohort, sources=queries(counts=query))
    assert (result.labels, result.counts) == ([1, 0], [{"I50.9": 2}, {"I50.9": 1}])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["labels", "patients"])
def test_labels_can_come_from_a_table_or_a_query(database, files, name):
    database.add({name: [["patient_id", "label"], [1, True], [2, False]]})
    for sources in (None, queries(dx="SELECT * FROM events", **{name: f"SELECT * FROM {name}"})):
        result = files.read(database.cohort, sources=sources)
        assert (result.labels, result.counts) == ([1, 0], COUNTS)


@pytest.mark.parametrize("names", [["dx"], ["dx", "rx"]])
@only("sqlite")
def test_the_written_sources_file_runs_each_query_once(database, files, tmp_path, names):
    database.add({"labels": [["patient_id", "label"], [1, 1], [2, 0]]})
    selects = {
        "dx": "SELECT *\nFROM events",
        "rx": "SELECT 1 AS patient_id, 'aspirin' AS drug_code",
    }
    sources = queries(labels="SELECT * FROM labels", **{name: selects[name] for name in names})
    score_ehr.inspect(ARGUMENT, sources=sources, write_sources=tmp_path / "sources.toml")
    again = files.read(database.cohort, sources=(tmp_path / "sources.toml").read_text())
    assert again.content() == files.read(database.cohort, sources=sources).content()


@only("sqlite")
def test_a_query_that_is_not_understood_is_reported(database, files):
    sources = queries(dx="SELECT * FROM events", extra="SELECT 0.5 AS x, 2 AS y")
    assert "'extra'" in files.read(database.cohort, sources=sources).warnings["files_not_read"]


@only("sqlite")
def test_numbered_queries_each_keep_their_own_settings(database, files):
    sources = {
        "dx1": {"query": "SELECT * FROM events", "exclude": {"code": ["E11.9"]}},
        "dx2": {"query": "SELECT * FROM events", "exclude": {"code": ["I50.9"]}},
    }
    assert files.read(database.cohort, sources=sources).counts == COUNTS


def test_a_person_table_alone_does_not_make_a_database_omop(database, files):
    database.add({"person": [["patient_id", "sex"], [1, "F"], [2, "M"]]})
    assert files.read(database.cohort).counts == COUNTS


@only("sqlite")
def test_a_backup_of_an_omop_table_is_not_counted(database, files):
    database.add(clinic.omop_tables(PERSONS[:3]))
    before = files.read(database.cohort).counts
    database.execute(
        "CREATE TABLE drug_exposure_2019 AS SELECT * FROM drug_exposure",
        "UPDATE drug_exposure_2019 SET drug_exposure_id = -1 - drug_exposure_id",
    )
    after = files.read(database.cohort)
    assert after.counts == before
    assert "drug_exposure_2019" in after.warnings["files_not_read"]


@pytest.mark.slow
def test_a_copy_is_skipped_and_a_view_of_a_counted_table_is_noticed(database, files):
    database.add({"people": [["patient_id", "sex"], [1, "F"], [2, "M"]]})
    database.execute("CREATE TABLE events_backup AS SELECT * FROM events ORDER BY code")
    result = files.read(database.cohort)
    assert (result.counts, list(result.warnings)) == (COUNTS, ["copies_skipped"])
    database.execute("CREATE VIEW heart AS SELECT * FROM events WHERE code = 'I50.9'")
    assert "'heart' selects from 'events'" in files.read(database.cohort).warnings["files_overlap"]
    result = files.read(database.cohort, sources={"heart": {"role": "ignore"}})
    assert (result.counts, list(result.warnings)) == (COUNTS, ["copies_skipped"])


@only("postgresql")
def test_a_partition_is_counted_once(database, files):
    database.execute(
        "CREATE TABLE dx (LIKE events) PARTITION BY LIST (patient_id)",
        "CREATE TABLE dx_first PARTITION OF dx FOR VALUES IN (1)",
        "CREATE TABLE dx_others PARTITION OF dx DEFAULT",
        "INSERT INTO dx SELECT * FROM events",
        "DROP TABLE events",
    )
    assert files.read(database.cohort).counts == COUNTS


@only("postgresql")
def test_a_table_that_may_not_be_read_is_reported(database, files, postgres, monkeypatch):
    database.add({"drugs": EVENTS, "people": [["patient_id", "sex"], [1, "F"], [2, "M"]]})
    database.execute("GRANT SELECT ON events, people TO score_serve")
    monkeypatch.setenv(VARIABLE, postgres.url(database.address.rpartition("/")[2], "score_serve"))
    result = files.read(database.cohort)
    assert result.counts == COUNTS
    assert "'drugs'" in result.warnings["files_not_read"]


@only("postgresql", "duckdb")
def test_the_address_can_choose_the_schema(database, files, monkeypatch):
    database.execute(
        'CREATE SCHEMA "Site B"',
        'CREATE TABLE "Site B".events AS SELECT * FROM events WHERE patient_id = 2',
    )
    assert files.read(database.cohort).counts == COUNTS
    monkeypatch.setenv(VARIABLE, f"{database.address}?schema=Site%20B")
    for sources in (None, queries(events="SELECT * FROM events")):
        assert files.read(database.cohort, sources=sources).counts == COUNTS[1:]
    monkeypatch.setenv(VARIABLE, f"{database.address}?schema=absent")
    assert "the schema does not exist" in files.refusal(database.cohort).message


@only("postgresql", "sqlite")
def test_every_pass_sees_the_same_state(database):
    if database.kind == "sqlite":
        database.execute("PRAGMA journal_mode = WAL")  # otherwise the writer would wait
    context = ReadContext()
    with open_database(database.cohort, context) as (events,):
        database.execute("DELETE FROM events")
        assert cells_of(open_table(events, context))["patient_id"] == ["1", "1", "2"]


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM events RETURNING *",
        "SELECT * FROM events; DELETE FROM events",
        "WITH gone AS (DELETE FROM events RETURNING *) SELECT * FROM gone",
        "SELECT * FROM evnets",
    ],
)
def test_a_query_that_is_not_one_valid_select_is_refused(database, files, query):
    error = files.refusal(database.cohort, sources=queries(dx=query, rx="SELECT * FROM events"))
    assert error.message.startswith("The query 'dx' could not be read: ")
    assert database.execute("SELECT count(*) FROM events") == [(3,)]


@only("postgresql")
def test_a_function_in_a_query_cannot_write(database, files):
    database.execute("CREATE SEQUENCE numbers")
    sources = queries(dx="SELECT nextval('numbers') AS patient_id, code FROM events")
    assert "read-only transaction" in files.refusal(database.cohort, sources=sources).message


@pytest.mark.slow
def test_a_peek_reads_only_the_start_and_a_later_failure_is_an_error(database):
    query = {
        "postgresql": "SELECT 1 / (300000 - n) AS x FROM generate_series(1, 300000) n",
        "duckdb": "SELECT if(n < 5000000, n, error('late')) AS x FROM range(5000001) t(n)",
        "sqlite": """WITH RECURSIVE t(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM t LIMIT 300000)
            SELECT json(iif(n < 300000, n, 'late')) AS x FROM t""",
    }[database.kind]
    context = ReadContext(TrainingConfig(sources=queries(dx=query)))
    with open_database(database.cohort, context) as (member,):
        table = open_table(member, context)
        assert table.peek([0]).rows[0] == 1
        batches = table.batches([0])
        assert len(next(batches).rows) <= 250_000
        with pytest.raises(CohortError, match="The query 'dx' could not be read"):
            list(batches)


@only("postgresql")
@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("postgresql://score:{secret}@127.0.0.1:{port}/postgres", "password was not accepted"),
        ("postgresql+psycopg://score:{password}@127.0.0.1:{port}/{secret}", "no database of that"),
        ("postgres://score:{secret}@127.0.0.1:{unused}/postgres", "no server is listening"),
        ("postgresql://score:%zz{secret}@127.0.0.1:{port}/postgres", "address is not valid"),
        ("postgresql://score@127.0.0.1:{port}/postgres?{secret}=1", "address is not valid"),
        ("mysql://score:{secret}@127.0.0.1:{port}/postgres", "must start with postgresql://"),
        ("sqlite:///{folder}/{secret}/absent.db", "there is no file"),
        ("sqlite:///{folder}/{secret}", "not a database"),
        ("duckdb:///{folder}/{secret}", "the file is damaged"),
        ("", "variable is not set"),
    ],
)
def test_a_failure_to_connect_names_its_cause_and_not_the_address(
    database, files, postgres, monkeypatch, address, cause
):
    (database.folder / SECRET).write_text("not a database\n" * 1000)
    parts = {"secret": SECRET, "password": postgres.password, "folder": database.folder}
    monkeypatch.setenv(VARIABLE, address.format(**parts, port=postgres.port, unused=free_port()))
    error = files.refusal(database.cohort)
    assert cause in error.message
    assert not any(str(part) in everything_in(error) for part in (*parts.values(), "127.0.0.1"))


@pytest.mark.parametrize("prefix", ["", "env:", "jdbc:"])
def test_an_address_in_place_of_a_variable_is_refused_and_not_shown(tmp_path, prefix):
    address = f"{prefix}postgresql://score:{SECRET}@127.0.0.1:{free_port()}/ehr"
    with pytest.raises(CohortError, match="env:EHR_DATABASE") as caught:
        score_ehr.inspect(address)
    assert SECRET not in everything_in(caught.value)
    out = ["--out", tmp_path / "out"]
    for command in (["fit", address, *out], ["inspect", address], ["sample", address, *out]):
        result = run(*command)
        assert result.exit_code == 1
        assert "env:EHR_DATABASE" in result.output
        assert SECRET not in result.output


@only("sqlite", "duckdb")
def test_a_misplaced_database_or_query_is_explained(database, files, tmp_path):
    path = database.folder / "ward 7.db"
    assert f"{database.kind}:///PATH" in files.refusal(path).message
    events = as_parquet(EVENTS)
    assert "only the cohort can be" in files.refusal(events, database.cohort).message
    assert "not a database" in files.refusal(events, sources=queries(dx="SELECT 1")).message


@only("duckdb")
def test_the_missing_extra_is_named(database, files, monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    assert "score-ehr[duckdb]" in files.refusal(database.cohort).message


@pytest.mark.slow
def test_fit_and_predict_from_queries_store_neither_address_nor_sql(database, tmp_path):
    database.add({**clinic.raw_tables(PERSONS, {"unasserted"}), "reviews": LABELS})
    selects = {**clinic.QUERIES, "labels": "SELECT * FROM reviews"}
    sources, path, out = tmp_path / "sources.toml", tmp_path / "model", tmp_path / "scores.csv"
    sources.write_text("".join(f"[{n}]\nquery = {json.dumps(q)}\n" for n, q in selects.items()))
    flags = ["--anchors", clinic.ANCHOR, "--covariates", "age,female", "--rank", 2]
    flags += ["--max-em-steps", 0, "--window-days-before", 200, "--window-days-after", 0]
    fitted = run("fit", ARGUMENT, "--sources", sources, "--out", path, *flags)
    assert fitted.exit_code == 0, fitted.output
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
        stored = b"".join(map(archive.read, archive.namelist()))
    assert b"problems" in stored
    for private in ("SELECT", "127.0.0.1", "ward 7", VARIABLE):
        assert private.encode() not in stored

    assert "Give the `sources` file again" in run("predict", path, ARGUMENT, "--out", out).output
    assert run("predict", path, ARGUMENT, "--sources", sources, "--out", out).exit_code == 0
    from_files = clinic.as_long(PERSONS, tmp_path)
    expected = score_ehr.train(from_files.cohort, patients=from_files.patients, **OPTIONS).predict(
        from_files.cohort, patients=from_files.patients
    )
    assert pl.read_csv(out)["gamma"].to_list() == pytest.approx(list(expected["gamma"]), abs=1e-5)


@only("sqlite")
@pytest.mark.slow
def test_only_the_same_content_is_taken_for_the_training_data(database):
    database.execute("DROP TABLE events")
    database.add({**clinic.omop_tables(PERSONS), "labels": LABELS})
    model = score_ehr.train(ARGUMENT, **OPTIONS)

    def warnings():
        return {warning["code"] for warning in model.evaluate(ARGUMENT)["warnings"]}

    assert "training_data" in warnings()
    assert model.recalibrate(ARGUMENT).lineage["parent"]["files"] == model.lineage["files"]
    database.execute("UPDATE person SET year_of_birth = 1930 WHERE person_id = 100000")
    assert "training_data" not in warnings()


def test_a_model_from_omop_queries_asks_for_them_again(request):
    tables = {**clinic.omop_tables(PERSONS), "labels": LABELS}
    sources = {name: {"query": f'SELECT * FROM "{name}"'} for name in tables}
    # A semicolon before a ruled line once took exponential time to tell from the final one.
    sources["person"]["query"] = f"-- all;\n{'-' * 80}\nSELECT * FROM person; -- end"
    with new_database("sqlite", tables, request):
        model = score_ehr.train(ARGUMENT, sources=sources, **OPTIONS)
        assert len(model.predict(ARGUMENT, sources=sources)) == len(PERSONS)
        with pytest.raises(CohortError, match="Give the `sources` file again"):
            model.predict(ARGUMENT)


def test_the_client_sends_no_database_or_query(tmp_path):
    cohort = clinic.save(tmp_path / "cohort.parquet", as_parquet(EVENTS))
    with score_ehr.Client(f"http://127.0.0.1:{free_port()}", "key", patience=0) as client:
        for data, sources in ((ARGUMENT, None), (cohort, queries(dx="SELECT 1"))):
            with pytest.raises(CohortError, match="does not read databases"):
                client.train(data, sources=sources)


@only("sqlite")
def test_the_service_refuses_a_query_and_its_client_runs_one_locally(
    database, sqlite_deployment, tmp_path
):
    server, long = sqlite_deployment.serve(), clinic.as_long(PERSONS, tmp_path)
    config = json.dumps({"sources": clinic.QUERY_SOURCES})
    refused = server.admin.post("/train", files={"cohort": b"a,b\n"}, data={"config": config})
    assert refused.status_code == 422
    assert "the service runs no queries" in refused.json()["detail"]

    database.add(clinic.raw_tables(PERSONS))
    with score_ehr.Client(server.url, sqlite_deployment.admin_key, trust_env=False) as client:
        client.train(long.cohort, patients=long.patients, promote=True, **OPTIONS)
        expected = client.predict(long.cohort, patients=long.patients)
        scores = client.predict(ARGUMENT, patients=long.patients, sources=clinic.QUERY_SOURCES)
    assert scores["gamma"].to_list() == pytest.approx(expected["gamma"].to_list())
