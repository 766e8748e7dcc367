"""The page that scores one typed-in patient and explains the score."""

import re
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from fastapi import Request, Response

from app.console.form_protection import Fields, Submitted, console_router
from app.console.forms import FORM_ERRORS, form_error
from app.console.plots import bar_extents
from app.console.rendering import page
from app.console.typed_results import read_results
from app.service.loaded_versions import LoadedVersion
from app.service.scoring import score_one
from app.web.dependencies import CurrentCaller, CurrentServices, get_services
from app.web.http_errors import Problem, validated
from app.web.parameters import NameInPath, VersionInPath
from app.web.patient_schema import PatientRecord
from score_ehr.io.lab_values import QUALITATIVE, format_value
from score_ehr.scoring.patient_score import CodeEffect, PatientScore

PATH = "/models/{name}/versions/{version}/try"
_COUNT_AT_END = re.compile(r"[\s,;]([-+]?[0-9.]{1,20})$")

router = console_router()


@router.get(PATH)
async def patient_form(
    name: NameInPath, version: VersionInPath, request: Request, services: CurrentServices
) -> Response:
    return await _page(request, await services.catalog.served(name, version, latest=True), {})


@router.post(PATH)
async def score(
    name: NameInPath,
    version: VersionInPath,
    request: Request,
    services: CurrentServices,
    caller: CurrentCaller,
    fields: Submitted,
) -> Response:
    served = await services.catalog.served(name, version, latest=True)
    try:
        record = await services.run_batch(_record, served, fields)
        patient = record.patient(services.settings.max_codes)
        # A made-up patient must not count towards drift monitoring.
        unmonitored = replace(served, drift_contributions=deque())
        result = await score_one(services, caller, unmonitored, patient, explain=True)
    except FORM_ERRORS as error:
        return await _page(request, served, fields, **form_error(error))
    return await _page(request, served, fields, result)


def read_counts(text: str, known_codes: Iterable[str]) -> dict[str, int]:
    """Parse one code and its count per line. The default count is 1, and repeated codes add up."""
    codes = set(known_codes)
    counts: Counter[str] = Counter()
    for number, typed in enumerate(text.splitlines(), 1):
        line = typed.strip()
        count_match = _COUNT_AT_END.search(line)
        if count_match is None or line in codes:  # "Vitamin B 12" may itself be a code
            # A blank cell pasted from a spreadsheet is zero, as it is in a file.
            code, count = line, "0" if typed.endswith("\t") else "1"
        else:
            code, count = line[: count_match.start()].rstrip(" \t,;"), count_match[1]
        if not re.fullmatch(r"[0-9]+(\.0*)?", count):
            detail = f"Line {number}: the count {count} is not a whole number of zero or more."
            raise Problem(422, detail, field="counts")
        if code:
            counts[code] += int(count.partition(".")[0])
    return dict(counts)


def _record(served: LoadedVersion, fields: Fields) -> PatientRecord:
    inputs = served.model.expected_inputs()
    record = {
        "patient_id": fields.get("patient_id", "").strip() or None,
        "counts": read_counts(
            fields.get("counts", ""), [*inputs["codes"], *served.model.features.code_map]
        ),
        "measurements": read_results(
            fields.get("measurements", ""), served.model.features.has_values
        ),
        "covariates": {
            covariate["name"]: fields.get(f"covariate-{position}", "").strip() or None
            for position, covariate in enumerate(inputs["covariates"])
        },
    }
    return validated(PatientRecord, record)


def _value_or_count(code: CodeEffect) -> str | int:
    return format_value(code["value"], code["unit"]) if "value" in code else code["count"]


async def _page(
    request: Request,
    served: LoadedVersion,
    fields: Fields,
    result: PatientScore | None = None,
    **error_details: Any,
) -> Response:
    effects = []
    if result is not None and result.explanation is not None:
        codes, covariates = result.explanation["codes"], result.explanation["covariates"]
        effects = [
            *((code["code"], _value_or_count(code), code["log_odds"]) for code in codes),
            *((term["name"], term["value"], term["log_odds"]) for term in covariates),
        ]
        effects.sort(key=lambda effect: -abs(effect[2]))
    # Render in a thread, because listing thousands of codes would block scoring requests.
    return await get_services(request).run_batch(
        page,
        request,
        "patient",
        served=served,
        inputs=served.model.expected_inputs(),
        qualitative=QUALITATIVE,
        fields=fields,
        result=result,
        effects=effects,
        bars=bar_extents([effect[2] for effect in effects]),
        **error_details,
    )
