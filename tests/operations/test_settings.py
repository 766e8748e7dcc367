import re

import pytest
from pydantic import ValidationError

from app.settings import Settings, misspelt_variables
from tests.shared_data import ROOT

JWT = {"jwt_issuer": "gateway", "jwt_audience": "score"}


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"jwt_algorithms": "RS256,none"}, "one or more of"),
        ({"jwt_algorithms": "HS256"}, "one or more of"),
        ({"jwt_issuer": "gateway"}, "set together"),
        ({**JWT, "jwt_jwks_url": "http://gateway.example/keys"}, "https://"),
        ({"jwt_scorer_role": "admin"}, "must differ"),
        ({"trusted_proxies": "*"}, "not everyone"),
        ({"trusted_proxies": "127.0.0.1,0.0.0.0/0"}, "not everyone"),
        ({"trusted_proxies": "gateway"}, "IPv4 or IPv6"),
        ({"path_prefix": "score"}, "must be a path"),
        ({"path_prefix": "//elsewhere.example"}, "must be a path"),
        ({"path_prefix": "/a/../b"}, "must be a path"),
        ({"database_url": "mysql://db/score"}, "postgresql://"),
        ({"database_url": "sqlite:///:memory:"}, "in-memory"),
        ({"audit": "off"}, "'database' or 'log'"),
        ({"max_batch": 0}, "greater than 0"),
        ({"max_body_bytes": "lots"}, "could not parse"),
        ({"job_timeout_seconds": "inf"}, "finite"),
        ({"job_lease_seconds": 2, "job_heartbeat_seconds": 1}, "at least 3 times"),
    ],
)
def test_unsafe_values_are_refused(values, reason):
    with pytest.raises(ValidationError, match=re.escape(reason)):
        Settings(**values)


def test_values_are_read_as_operators_write_them(monkeypatch):
    monkeypatch.setenv("SCORE_TRUSTED_PROXIES", "127.0.0.0/8, ::1")
    monkeypatch.setenv("SCORE_MAX_UPLOAD_BYTES", "512MiB")
    monkeypatch.setenv("SCORE_PATH_PREFIX", "/ml/score/")
    monkeypatch.setenv("SCORE_DASK_SCHEDULER", "")

    settings = Settings()

    assert settings.trusted_proxies == ("127.0.0.0/8", "::1")
    assert settings.max_upload_bytes == 512 * 2**20
    assert settings.path_prefix == "/ml/score"
    assert settings.dask_scheduler is None


def test_the_database_password_is_never_shown():
    assert "hunter2" not in repr(Settings(database_url="postgresql://score:hunter2@db/score"))
    with pytest.raises(ValidationError, match="malformed") as refusal:
        Settings(database_url="postgresql://score:hunter2/x@db/score")
    assert "hunter2" not in str(refusal.value)


def test_a_misspelt_variable_is_noticed():
    names = ["SCORE_DATABSE_URL", "SCORE_AUDIT", "SCORE_EHR_SERVICE_HOST", "AUDT"]
    assert misspelt_variables(names) == {"SCORE_DATABSE_URL": "SCORE_DATABASE_URL"}


def test_the_manual_lists_every_setting_and_no_other():
    manual = (ROOT / "docs" / "operations.md").read_text()
    listed = re.findall(r"^\| `SCORE_(\w+)` \|", manual, flags=re.MULTILINE)
    assert sorted(listed) == sorted(name.upper() for name in Settings.model_fields)
