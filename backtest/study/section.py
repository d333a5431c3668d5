"""What every section of a study has in common."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, model_validator

from backtest.core.files import expanded
from backtest.errors import suggest


class Section(BaseModel):
    """A table of the study file. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict) and cls.model_config["extra"] == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known and key not in cls.model_fields:
                    raise ValueError(f'unknown key "{key}". {suggest(str(key), known)}')
        return given


def beside_study(path: Path, info: ValidationInfo) -> Path:
    """Relative to the study file; to the working folder for a study made in Python."""
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    return folder / expanded(path)


StudyPath = Annotated[Path, AfterValidator(beside_study)]
