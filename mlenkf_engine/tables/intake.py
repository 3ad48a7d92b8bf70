"""From a job's JSON and its table, if it has one, to a problem that is fit to run."""

from typing import Any

from mlenkf_engine.admission.admit import admit
from mlenkf_engine.admission.screening import screen
from mlenkf_engine.continuation import inherit
from mlenkf_engine.errors import JobError, refusal
from mlenkf_engine.job import Model
from mlenkf_engine.presets import written_out
from mlenkf_engine.problem.problem import Context, Problem
from mlenkf_engine.schema.fields import validated
from mlenkf_engine.tables.attach import Upload


def take_in(document: Any, table: bytes | None, context: Context) -> Problem:
    limits = context.limits
    if context.parent:
        document = inherit(document, context.parent)
    if table is None or not isinstance(document, dict):
        return admit(document, context)
    screen(document, limits)
    if "model" not in document:
        raise refusal("model", "is required; add it")
    model = validated(Model, document["model"], within="model")
    upload = Upload(table, document.get("observations", {}), limits, context.parent.columns if context.parent else None)
    try:
        rows = upload.observations([*(model.observe or written_out(model).states)])
        about_the_table = {"source": rows.source, "notices": rows.notices, "columns": rows.columns}
        return admit(document | {"observations": rows.observations}, context.model_copy(update=about_the_table))
    except JobError as error:
        raise upload.in_terms_of_table(error) from None
