import os
import re

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from app.api.routes.rounds import EXAMPLE_ROUND
from tests.app.api.support import MODEL, PATIENT, bearer, ok
from tests.harness.processes import PATIENCE

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 5))
LISTINGS = ("/jobs", "/datasets", "/audit")
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]


def operations(document):
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield method.upper(), path, operation


def load_schema(service):
    return schemathesis.openapi.from_url(str(service.admin.base_url.join("/openapi.json")))


def example_request(operation, files):
    """Filled in as the documentation page does it, with a file chosen where one is needed."""
    values = {"path": {}, "query": {}}
    for parameter in operation.get("parameters", ()):
        for example in parameter["schema"].get("examples", ()):
            values[parameter["in"]][parameter["name"]] = example
    options = {"params": values["query"]}
    for content in operation.get("requestBody", {}).get("content", {}).values():
        if "example" in content:
            options["json"] = content["example"]
            continue
        parts = content["schema"]["properties"]
        options["files"] = {part: file for part, file in files.items() if part in parts}
        if "config" in parts:
            options["data"] = {"config": parts["config"]["examples"][0]}
    return values["path"], options


@pytest.mark.parametrize("deployment", ["postgres"], indirect=True)
def test_every_example_runs_and_answers_within_the_schema(fresh, cohort_file, models):
    files = {"cohort": cohort_file.read_bytes(), "model": models[0].to_bytes()}
    schema, admin = load_schema(fresh), fresh.admin
    ids = {
        "job_id": ok(admin.post("/train", files={"cohort": files["cohort"]}), 202)["job_id"],
        "dataset_id": ok(admin.post("/datasets", files={"cohort": files["cohort"]}), 201)["id"],
    }
    options = EXAMPLE_ROUND | {"dataset_id": ids["dataset_id"], "reviewers": ["admin"]}
    ids["round_id"] = ok(admin.post("/rounds", json=options), 201)["id"]
    files["worksheet"] = admin.get(f"/rounds/{ids['round_id']}/worksheet").content
    refused = {}
    deletions_last = sorted(operations(schema.raw_schema), key=lambda each: each[0] == "DELETE")
    for method, path, operation in deletions_last:
        names, options = example_request(operation, files)
        request = admin.build_request(method, path.format(**names, **ids), **options)
        request.read()  # Schemathesis wants the body afterwards
        answer = admin.send(request)
        schema[path][method].validate_response(answer)
        if not answer.is_success:
            refused[path] = answer.status_code
    assert refused == {
        "/jobs/{job_id}/result": 404,  # the job is a training
        "/jobs/{job_id}/flagged": 404,
        "/rounds": 422,  # this version was installed, so it has no cohort of its own
    }


def aim_at_the_model(case):
    """Use real names, because made-up ones get a 404 before reaching the route's code."""
    real = {"name": MODEL, "model": MODEL, "version": 1}
    for part in (case.path_parameters, case.query, case.body):
        if isinstance(part, dict):
            part.update({field: real[field] for field in real.keys() & part.keys()})
    if case.path == "/phenotype" and isinstance(case.body, dict):
        case.body["covariates"] = PATIENT["covariates"]


@pytest.mark.parametrize(
    ("deployment", "mode"),
    [("postgres", GenerationMode.POSITIVE), ("sqlite", GenerationMode.NEGATIVE)],
    indirect=["deployment"],
)
def test_schemathesis_finds_no_500_and_no_answer_outside_the_schema(fresh, mode):
    schema, headers = load_schema(fresh), bearer(fresh.deployment.admin_key)
    statuses = []

    def send(case):
        answer = case.call_and_validate(headers=headers, checks=CHECKS, timeout=PATIENCE)
        statuses.append(answer.status_code)

    def fuzz(operation):
        @given(operation.as_strategy(generation_mode=mode))
        @settings(
            max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
        )
        def run(case):
            send(case)
            aim_at_the_model(case)
            send(case)

        run()

    for method, path, operation in operations(schema.raw_schema):
        # Any text is a well-formed id, so those routes have no invalid request.
        has_rules = "requestBody" in operation or "{name}" in path or path in LISTINGS
        if mode is GenerationMode.POSITIVE or has_rules:
            fuzz(schema[path][method])
    assert len(statuses) > 20 * EXAMPLES
    assert {200, 422} <= set(statuses)


def test_the_documentation_page_loads_only_from_this_service(service):
    page = service.admin.get("/docs").text
    assert "//" not in page
    assets = re.findall(r'(?:src|href)="(/[^"]+)"', page)
    assert len(assets) == 2
    for asset in assets:
        assert len(service.admin.get(asset).raise_for_status().content) > 100_000
