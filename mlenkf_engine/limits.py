"""How large a job may be."""

from pydantic import BaseModel, Field

_COUNTABLE_WORK = 1e18  # whatever the limit: beyond it a count of steps would not fit an integer


class Limits(BaseModel):
    max_rows: int = Field(default=1_000_000, ge=1, description="rows in a job, forecasts included")
    max_states: int = Field(default=20_000, ge=1, description="states or points in a model, and readings in a row")
    max_expression_length: int = Field(default=20_000, ge=1, description="characters in one expression")
    max_nesting: int = Field(default=50, ge=1, le=90, description="depth of brackets in an expression")
    max_model_size: int = Field(
        default=2_000_000, ge=1, description="characters and numbers in the model, prior and statistics together"
    )
    max_memory_mib: int = Field(default=4096, ge=1, description="memory for a job's ensembles and records")
    max_work_seconds: float = Field(
        default=3600, gt=0, allow_inf_nan=False, description="work for a job, counted in seconds of a typical core"
    )
    max_result_mib: int = Field(default=256, ge=1, le=480, description="size of a result as JSON")
    max_state_mib: int = Field(default=64, ge=1, le=480, description="size of a state kept for continuing")

    @property
    def work(self) -> float:
        return self.max_work_seconds * 1e9

    @property
    def memory(self) -> int:
        return self.max_memory_mib * 2**20

    @property
    def countable_work(self) -> float:
        return min(self.work, _COUNTABLE_WORK)

    def too_much_work(self, work: float, remedy: str) -> str | None:
        """Why so much counted work may not be done, if it may not."""
        need = f"would take about {work / 1e9:.3g} s of one core, over {self.countable_work / 1e9:g}"
        return f"{need}; {beyond('max_work_seconds', remedy)}" if work > self.countable_work else None


def beyond(limit: str, remedy: str) -> str:
    return f"{remedy}, or raise the server's --{limit.replace('_', '-')}"
