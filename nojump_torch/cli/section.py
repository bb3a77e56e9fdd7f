"""The base class of a model file's tables, which checks types and suggests misspelt keys."""

from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from ..files.text import suggestion


class BadKey(ValueError):
    """An error in one key of a table. It carries the key, so that the message can give its line."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


class Section(BaseModel):
    """A TOML table. Its keys match in any letter case, and an unknown one is an error."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        known = {name.lower(): name for name in cls.model_fields}
        matched = {}
        for key, value in table.items():
            if (name := known.get(key.lower())) is None:
                raise BadKey(key, f"this key is unknown. {suggestion(key, known.values())}")
            if name in matched:
                raise BadKey(key, "this key comes twice, in different letter case. Keep one.")
            # People write large counts as 1e6, which TOML takes for a float.
            is_count = cls.model_fields[name].annotation in (int, int | None)
            is_whole = isinstance(value, float) and value.is_integer()
            matched[name] = int(value) if is_count and is_whole else value
        return matched

    def require(self, *keys: str, because: str) -> None:
        for key in keys:
            if key not in self.model_fields_set:
                raise BadKey(key, f"this key is missing, and needed {because}. Add it.")

    def forbid(self, *keys: str, because: str) -> None:
        for key in keys:
            if key in self.model_fields_set:
                raise BadKey(key, f"this key does not go {because}. Remove one of them.")


def one_of(choices: Iterable[str]) -> BeforeValidator:
    """Accept any of these words, in any letter case."""
    known = {choice.lower(): choice for choice in choices}

    def match(word: Any) -> str:
        if (choice := known.get(str(word).strip().lower())) is None:
            raise ValueError(f"{word!r} is unknown. {suggestion(str(word), known.values())}")
        return choice

    return BeforeValidator(match)
