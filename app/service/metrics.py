"""Prometheus metrics. The labels are routes, models and versions, and never patient data."""

import os
from collections.abc import Iterator, Mapping, Sized
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from app.store.jobs import Kind, Status

JobCounts = Mapping[tuple[Kind, Status], int]
Drift = Mapping[tuple[str, int], Sized]  # each version's warnings

LATENCY_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 2.5, 10, 60)
GAMMA_BUCKETS = (0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        by_version = ("model", "version")
        self._latency = Histogram(
            "score_request_seconds",
            "Time to answer a request.",
            ("method", "route", "status"),
            buckets=LATENCY_BUCKETS,
            registry=registry,
        )
        self._latency_histogram = cache(self._latency.labels)
        self._gamma = Histogram(
            "score_gamma",
            "Predicted probabilities of scored patients.",
            by_version,
            buckets=GAMMA_BUCKETS,
            registry=registry,
        )
        self._codes = Counter(
            "score_codes", "Codes received for scoring.", by_version, registry=registry
        )
        self._unknown_codes = Counter(
            "score_unknown_codes",
            "Codes received that the version does not know.",
            by_version,
            registry=registry,
        )

    def observe_request(self, method: str, route: str, status: int, seconds: float) -> None:
        self._latency_histogram(method, route, status).observe(seconds)

    def for_version(self, model: str, version: int) -> "VersionMetrics":
        labels = model, version
        return VersionMetrics(
            self._gamma.labels(*labels),
            self._codes.labels(*labels),
            self._unknown_codes.labels(*labels),
        )

    def render(self, job_counts: JobCounts | None, drift: Drift) -> bytes:
        """Return the metrics as Prometheus text. `job_counts` is None if the database is down."""
        scrape = CollectorRegistry()
        if os.environ.get("PROMETHEUS_MULTIPROC_DIR"):
            MultiProcessCollector(scrape)
        else:
            scrape.register(self._registry)
        scrape.register(_DatabaseCollector(job_counts, drift))
        return generate_latest(scrape)


class VersionMetrics:
    def __init__(self, gamma: Histogram, codes: Counter, unknown_codes: Counter) -> None:
        self._gamma = gamma
        self._codes = codes
        self._unknown_codes = unknown_codes

    def observe(self, gamma: float, codes: int, unknown_codes: int) -> None:
        self._gamma.observe(gamma)
        self._codes.inc(codes)
        if unknown_codes:
            self._unknown_codes.inc(unknown_codes)


class _DatabaseCollector(Collector):
    """Jobs run in other processes and on other hosts, so they are counted in the database."""

    def __init__(self, job_counts: JobCounts | None, drift: Drift) -> None:
        self._drift = drift
        self._job_counts = job_counts

    def collect(self) -> Iterator[GaugeMetricFamily]:
        is_up = self._job_counts is not None
        yield GaugeMetricFamily("score_database_up", "1 if the database is reachable.", value=is_up)
        jobs = GaugeMetricFamily("score_jobs", "Jobs in the database.", labels=("kind", "status"))
        for labels, count in sorted((self._job_counts or {}).items()):
            jobs.add_metric(labels, count)
        yield jobs
        description = "1 if recently scored patients differ clearly from the training cohort."
        drift = GaugeMetricFamily("score_drift", description, labels=("model", "version"))
        for (model, version), warnings in sorted(self._drift.items()):
            drift.add_metric((model, str(version)), bool(warnings))
        yield drift
