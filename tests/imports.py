#!/usr/bin/env python3
"""Fails if modules of `src` import each other in a circle, between folders or within one.

Within each folder, a file or subfolder depends on another if any of its paths leads there. A `mod.rs` only declares
and re-exports its children, so a child that imports through its own `mod.rs` counts as a circle too.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[1] / "src"
Module = tuple[str, ...]

COMMENT_OR_TEXT = re.compile(r'//[^\n]*|r(#+)".*?"\1|"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'', re.DOTALL)
# Such as `crate::plan::Plan` or `super::{a, b}`.
PATH = re.compile(r"\b((?:crate|super)(?=::)(?:::\w+)*)(?:::\{([^;]*)\};)?")


def module_of(file: Path) -> Module:
    parts = file.relative_to(SOURCE).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def paths_in(code: str, here: Module) -> Iterator[Module]:
    """The absolute paths that the code of a module names."""
    for start, group in PATH.findall(code):
        for member in group.rstrip(", \n").split(",") if group else [""]:
            path = here
            for word in re.findall(r"\w+", f"{start}::{member}"):
                path = () if word == "crate" else path[:-1] if word == "super" else (*path, word)
            yield path


def imports_of(file: Path) -> Iterator[Module]:
    code, _, tests = COMMENT_OR_TEXT.sub("", file.read_text()).partition("\nmod tests {")
    yield from paths_in(code, module_of(file))
    yield from paths_in(tests, (*module_of(file), "tests"))


def problems(imports: dict[Module, list[Module]]) -> Iterator[str]:
    graph: dict[Module, set[Module]] = defaultdict(set)
    for user, paths in imports.items():
        for path in paths:
            used = next(path[:end] for end in range(len(path), -1, -1) if path[:end] in imports)
            if used[: len(user)] == user:
                continue
            if user[: len(used)] == used:
                yield f"{'/'.join(user)} imports {'::'.join(path)} through a mod.rs above it; name the file that has it"
                continue
            depth = next(at for at, (ours, theirs) in enumerate(zip(user, used, strict=False), 1) if ours != theirs)
            graph[user[:depth]].add(used[:depth])
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield "an import circle: " + " uses ".join("/".join(module) for module in reversed(error.args[1]))


def main() -> None:
    files = [file for file in SOURCE.rglob("*.rs") if file.name != "main.rs"]
    found = list(problems({module_of(file): list(imports_of(file)) for file in files}))
    sys.exit("\n".join(found) or 0)


if __name__ == "__main__":
    main()
