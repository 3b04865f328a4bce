"""Compares output with a file in `tests/golden`. EXPECTORATE=overwrite rewrites the file, as in the Rust tests."""

import os

from harness.program import ROOT


def assert_golden(name: str, text: str) -> None:
    file = ROOT / "tests/golden" / name
    if os.environ.get("EXPECTORATE") == "overwrite":
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    assert text == file.read_text(), f"{file} differs; if that is intended, run again with EXPECTORATE=overwrite"


def shape(value: object, path: str = "") -> set[str]:
    """The fields of a JSON value and their types, such as `.pods[].ordinal number`. It is for values that vary."""
    if isinstance(value, dict):
        return {line for name, inner in value.items() for line in shape(inner, f"{path}.{name}")}
    if isinstance(value, list):
        return {f"{path} list"} | {line for inner in value for line in shape(inner, f"{path}[]")}
    kinds = {bool: "boolean", int: "number", float: "number", str: "string", type(None): "null"}
    return {f"{path} {kinds[type(value)]}"}
