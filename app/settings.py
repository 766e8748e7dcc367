"""Every setting of the service, read from SCORE_* environment variables."""

import difflib
import ipaddress
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, Self, TypedDict
from urllib.parse import unquote, urlsplit

from pydantic import (
    BeforeValidator,
    ByteSize,
    Field,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    TypeAdapter,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

MIB = 2**20
GIB = 2**30

# With a shared-secret algorithm, anyone who can read the public keys could sign a token.
ASYMMETRIC_ALGORITHMS = (
    *(family + bits for family in ("RS", "PS", "ES") for bits in ("256", "384", "512")),
    "EdDSA",
)
DATABASE_SCHEMES = ("postgresql://", "postgres://", "postgresql+psycopg://", "sqlite:///")


def _split_commas(value: object) -> object:
    if isinstance(value, str):
        return tuple(item.strip() for item in value.split(",") if item.strip())
    return value


def _parse_size(value: object) -> int:
    return int(TypeAdapter(ByteSize).validate_python(value))


def database_hosts(url: str) -> list[tuple[str, int | None]]:
    """Return each host and port of a URL such as postgresql://user@one:5432,two:5433/name."""
    authority = url.partition("://")[2].partition("/")[0].partition("?")[0].rpartition("@")[2]
    hosts = (urlsplit(f"//{host}") for host in authority.split(","))
    return [(unquote(host.hostname or ""), host.port) for host in hosts]


CommaSeparated = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split_commas)]
Size = Annotated[int, Field(gt=0), BeforeValidator(_parse_size)]


class ReadLimitArguments(TypedDict):
    max_bytes: int
    max_rows: int
    max_codes: int
    max_counts: int
    name_setting_in_errors: bool


class Settings(BaseSettings):
    """The service's settings. Each one is described in docs/operations.md."""

    model_config = SettingsConfigDict(
        env_prefix="SCORE_",
        env_ignore_empty=True,
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
    )

    database_url: SecretStr | None = None
    data_dir: Path = Path(".score-data")
    database_pool_size: PositiveInt = 10
    database_timeout_seconds: PositiveFloat = 5
    auto_migrate: bool = True

    jwt_issuer: str | None = None
    jwt_audience: str | None = None
    jwt_jwks_url: str | None = None
    jwt_algorithms: CommaSeparated = ("RS256", "ES256")
    jwt_role_claim: str = "roles"
    jwt_admin_role: str = "admin"
    jwt_scorer_role: str = "scorer"
    jwt_reviewer_role: str = "reviewer"
    jwt_metrics_role: str = "metrics"
    jwt_type: str | None = None
    jwt_keys_max_age_seconds: PositiveFloat = 3600

    path_prefix: str = ""
    trusted_proxies: CommaSeparated = ()
    audit: Literal["database", "log"] = "database"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    shutdown_seconds: PositiveInt = 20

    max_body_bytes: Size = 32 * MIB
    max_upload_bytes: Size = 2 * GIB
    max_decompressed_bytes: Size = 16 * GIB
    max_json_depth: PositiveInt = 64
    max_batch: PositiveInt = 10_000
    max_rows: PositiveInt = 10_000_000
    max_codes: PositiveInt = 50_000
    max_counts: PositiveInt = 500_000_000
    max_rank: PositiveInt = 100
    max_queued_jobs: PositiveInt = 100
    max_in_flight: PositiveInt = 256
    max_cached_models: PositiveInt = 16
    model_cache_bytes: Size = GIB

    job_concurrency: PositiveInt = 1
    job_threads: PositiveInt | None = None
    job_nice: int = Field(default=15, ge=0, le=19)
    job_timeout_seconds: PositiveFloat = 6 * 3600
    job_memory_bytes: Size | None = None
    job_max_attempts: PositiveInt = 3
    job_heartbeat_seconds: PositiveFloat = 1
    job_sweep_seconds: PositiveFloat = 5
    job_lease_seconds: PositiveFloat = 30
    dask_scheduler: str | None = None

    dataset_retention_days: PositiveFloat | None = None
    result_retention_days: PositiveFloat = 7
    retention_sweep_seconds: PositiveFloat = 300

    @property
    def read_limits(self) -> ReadLimitArguments:
        """The arguments of `score_ehr.io.cohort_files.ReadLimits`."""
        return {
            "max_bytes": self.max_decompressed_bytes,
            "max_rows": self.max_rows,
            "max_codes": self.max_codes,
            "max_counts": self.max_counts,
            "name_setting_in_errors": True,
        }

    @field_validator("database_url")
    @classmethod
    def _check_database_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            text = url.get_secret_value()
            if not text.startswith(DATABASE_SCHEMES):
                raise ValueError("must start with postgresql:// or sqlite:///")
            if text in ("sqlite:///", "sqlite:///:memory:"):
                raise ValueError("must name a file: an in-memory database is lost on exit")
            try:
                database_hosts(text)
            except ValueError:  # its message would quote part of the password
                raise ValueError(
                    "is malformed; percent-encode any special characters in the password"
                ) from None
        return url

    @field_validator("jwt_algorithms")
    @classmethod
    def _check_algorithms(cls, algorithms: tuple[str, ...]) -> tuple[str, ...]:
        if not algorithms or not set(algorithms) <= set(ASYMMETRIC_ALGORITHMS):
            raise ValueError(f"must be one or more of {', '.join(ASYMMETRIC_ALGORITHMS)}")
        return algorithms

    @field_validator("jwt_jwks_url")
    @classmethod
    def _check_jwks_url(cls, location: str | None) -> str | None:
        if location is not None and "://" in location:
            url = urlsplit(location)
            local = url.scheme == "http" and url.hostname in ("localhost", "127.0.0.1", "::1")
            if not (local or (url.scheme == "https" and url.hostname)):
                raise ValueError("must be an https:// URL, an http:// URL on loopback, or a path")
        return location

    @field_validator("path_prefix")
    @classmethod
    def _check_path_prefix(cls, prefix: str) -> str:
        prefix = prefix.rstrip("/")
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, flags=re.ASCII):
            raise ValueError("must be a path such as /phenotyping")
        return prefix

    @field_validator("trusted_proxies")
    @classmethod
    def _check_trusted_proxies(cls, proxies: tuple[str, ...]) -> tuple[str, ...]:
        for proxy in proxies:
            if proxy == "*" or ipaddress.ip_network(proxy).prefixlen == 0:
                raise ValueError("must list the gateway's addresses or networks, not everyone")
        return proxies

    @model_validator(mode="after")
    def _check_related_settings(self) -> Self:
        jwt = (self.jwt_issuer, self.jwt_audience, self.jwt_jwks_url)
        if any(jwt) and not all(jwt):
            raise ValueError(
                "SCORE_JWT_ISSUER, SCORE_JWT_AUDIENCE and SCORE_JWT_JWKS_URL must be set together"
            )
        if self.jwt_admin_role == self.jwt_scorer_role:
            raise ValueError("SCORE_JWT_ADMIN_ROLE and SCORE_JWT_SCORER_ROLE must differ")
        if self.job_lease_seconds < 3 * self.job_heartbeat_seconds:
            raise ValueError(
                "SCORE_JOB_LEASE_SECONDS must be at least 3 times SCORE_JOB_HEARTBEAT_SECONDS, "
                "or a live worker would lose its job"
            )
        return self


def misspelt_variables(names: Iterable[str]) -> dict[str, str]:
    """Map each variable that looks like a misspelt setting to the setting it resembles.

    Other SCORE_* variables are ignored, because an orchestrator may define its own.
    """
    known = list(Settings.model_fields)
    misspelt = {}
    for name in names:
        field = name.lower().removeprefix("score_")
        if name.upper().startswith("SCORE_") and field not in known:
            for close in difflib.get_close_matches(field, known, n=1, cutoff=0.8):
                misspelt[name] = f"SCORE_{close.upper()}"
    return misspelt
