"""Where a table comes from, and the settings that say how to read it."""

import datetime
import os
from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt, ValidationError, field_validator

from mcengine.errors import InputError, suggest

Cell = str | bool | int | float


class TableSource(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    file: Any = Field(description="A file, a folder, a pattern or a list of them; from Python, also a DataFrame.")
    sheet: str | PositiveInt | list[str | PositiveInt] | None = Field(
        None, description='The sheet of a workbook, by name or by number from 1; a list of them; or "*" for all.'
    )
    columns: dict[str, str] = Field({}, description="The file's column for each of our names.")
    scale: PositiveFloat | dict[str, PositiveFloat] | None = Field(
        None, description="A multiplier, or one for each name."
    )
    percent: bool | dict[str, bool] | None = Field(
        None, description="Whether rates, probabilities and volatilities are in percent: for all, or for each name."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(None, description="The order in dates like 03/04/20.")
    missing: list[str | float] = Field([], description="Further texts or numbers that mean a missing value.")
    duplicates: Literal["first", "last"] | None = Field(None, description="Which of two conflicting rows to keep.")
    encoding: str | None = Field(None, description="The text encoding.")
    delimiter: str | None = Field(None, min_length=1, max_length=1, description="The character between fields.")
    header_row: PositiveInt | None = Field(None, description="The row that holds the column names, from 1.")
    where: dict[str, Cell | list[Cell]] = Field({}, description="For each column, the value or values of rows to keep.")
    skip_unreadable: bool = Field(False, description="Whether to leave out those of several files that cannot be read.")

    @field_validator("where", mode="before")
    @classmethod
    def _dates_as_text(cls, where: Any) -> Any:
        def plain(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [plain(item) for item in value]
            return value.isoformat()[:10] if isinstance(value, datetime.date) else value

        return {name: plain(value) for name, value in where.items()} if isinstance(where, Mapping) else where

    @field_validator("columns", mode="before")
    @classmethod
    def _as_headings(cls, columns: Any) -> Any:
        """A heading such as 2020 arrives as a number from the command line."""
        if not isinstance(columns, Mapping):
            return columns
        return {name: str(header) if type(header) is int else header for name, header in columns.items()}

    @field_validator("encoding")
    @classmethod
    def _is_text_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
        except LookupError:
            raise ValueError('it must name an encoding, such as "utf-8", "gbk" or "cp1252"') from None
        return name

    @field_validator("delimiter")
    @classmethod
    def _can_delimit(cls, character: str | None) -> str | None:
        if character and (character in '"\r\n\0' or character.isalnum()):
            raise ValueError('it must be a mark between fields, such as "," or ";"')
        return character


def path_texts(file: Any) -> str | list[str]:
    """A path, or a list of paths."""
    return [os.fspath(one) for one in file] if isinstance(file, list | tuple) else os.fspath(file)


def read_source(value: Any, key: str) -> TableSource:
    """From a path, a DataFrame, or a table of settings, found under the scenario's `key`."""
    settings = dict(value) if isinstance(value, Mapping) else {"file": value}
    for name in settings.keys() - TableSource.model_fields.keys():
        raise InputError(f"Unknown key {key}.{name}. {suggest(name, TableSource.model_fields)}")
    if "file" not in settings:
        raise InputError(f'{key}.file is missing. Write {key} = {{file = "...", ...}}.')
    try:
        source = TableSource.model_validate(settings)
    except ValidationError as failure:
        fault = failure.errors()[0]
        name, rule = str(fault["loc"][0]), fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        meaning = TableSource.model_fields[name].description
        raise InputError(f"{key}.{name} = {settings[name]!r:.60}: {rule}. {meaning}") from None
    paths = source.file if isinstance(source.file, list | tuple) and source.file else [source.file]
    is_paths = all(isinstance(path, str | os.PathLike) for path in paths)
    if not (is_paths or isinstance(source.file, pd.DataFrame | pd.Series)):
        raise InputError(
            f"{key} = {source.file!r:.60} is not a table. "
            'Give a path, a list of paths, {file = "...", ...} or a DataFrame.'
        )
    return source
