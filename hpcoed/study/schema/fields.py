"""What every table is made of: its base class, and the kinds of number."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hpcoed.errors import suggest

Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]

NEWER = "newer than format 1"  # a mark on a key


def whole(value: Any) -> Any:
    """TOML reads 1e4 as a float, and people mean a count by it."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, BeforeValidator(whole)]


class Section(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", defer_build=True)

    def digested(self, **chosen: Any) -> dict[str, Any]:
        """Its keys for a digest. Those that format 1 lacked are left out at their defaults."""
        document = self.model_dump(**chosen)
        for key in list(document):
            value, field = getattr(self, key), type(self).model_fields[key]
            if NEWER in field.metadata and value == field.default:
                del document[key]
            elif isinstance(value, Section):
                document[key] = value.digested()
        return document

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return given


def check_range(low: float, high: float) -> None:
    if not low < high:
        raise ValueError(f"the range from {low:g} to {high:g} is empty. Make low less than high.")
