"""The manual keeps up with the code: its reference is current, and its links and source paths lead somewhere."""

import os
import re
from collections import Counter
from pathlib import Path

import pytest
import reference

from harness.program import ROOT
from harness.wait import until

REFERENCE = ROOT / "docs/reference"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(text: str) -> str:
    """The text without its code blocks, in which a `#` starts no heading."""
    return re.sub(r"(?ms)^ *```.*?^ *```$", "", text)


def anchors(text: str) -> set[str]:
    """The anchors that GitHub gives the headings. A repeated one gets `-1`, `-2` and so on."""
    headings = re.findall(r"(?m)^#+ (.*)$", prose(text))
    titles = [re.sub(r"\[(.*?)\]\(.*?\)", r"\1", heading) for heading in headings]
    counts = Counter(re.sub(r"[^\w\- ]", "", title.strip().lower()).replace(" ", "-") for title in titles)
    return {f"{name}-{repeat}" if repeat else name for name, count in counts.items() for repeat in range(count)}


def broken_links(page: Path) -> list[str]:
    text = re.sub(r"`[^`\n]*`", "code", prose(page.read_text()))
    links = re.findall(r"\]\(([^)\s]+)", text) + re.findall(r"(?m)^\[[^\]]+\]: (\S+)", text)

    def resolves(link: str) -> bool:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target.read_text()))

    return [link for link in links if not re.match(r"[a-z]+:", link) and not resolves(link)]


def missing_sources(text: str) -> list[str]:
    paths = [path.rstrip(".") for path in re.findall(r"(?<![\w/])src/[\w./*-]*", text)]
    return [path for path in paths if not any(ROOT.glob(path))]


def test_the_reference_is_what_the_code_generates():
    generated = reference.pages()
    if os.environ.get("EXPECTORATE") == "overwrite":
        REFERENCE.mkdir(exist_ok=True)
        for name, text in generated.items():
            (REFERENCE / name).write_text(text)
    assert {page.name for page in REFERENCE.iterdir()} == set(generated)
    for name, text in generated.items():
        assert (REFERENCE / name).read_text() == text, f"{name} is out of date; run again with EXPECTORATE=overwrite"


def test_the_reference_lists_every_metric_that_a_store_serves(store):
    """The generator reads Rust with patterns, so its result is held against a real scrape."""
    listed = {
        (metric.name.removeprefix(reference.PREFIX), frozenset(metric.labels) - set(reference.STORE_LABELS))
        for metric in reference.metrics()
    }
    store.client().list_buckets()
    scraped = until("the blocks to be counted", store.metrics, lambda found: "census_timestamp_seconds" in found)
    served = {
        (
            re.sub(r"(_bucket|_sum|_count)$", "", series.partition("{")[0]),
            frozenset(re.findall(r'(\w+)="', series)) - {"le"},
        )
        for series in scraped
    }
    assert served - listed == set()


@each_page
def test_links_and_anchors_resolve(page):
    assert broken_links(page) == []


@each_page
def test_source_paths_exist(page):
    assert missing_sources(page.read_text()) == []


def test_the_checks_can_fail(tmp_path):
    (tmp_path / "other.md").write_text("# The catalog's `size`\n\n```sh\n# a comment\n```\n")
    page = tmp_path / "page.md"
    page.write_text(
        "# Top\n[a](#top) [b](other.md#the-catalogs-size) [c](https://example.com/none) `[d](none.md)`\n"
        "[e](none.md) [f](other.md#a-comment) [`g`](#bottom)\n"
    )
    assert broken_links(page) == ["none.md", "other.md#a-comment", "#bottom"]
    assert missing_sources("See `src/lib.rs`, `src/`, src/main.rs. Not `src/none.rs`.") == ["src/none.rs"]
