import re
from dataclasses import asdict
from pathlib import Path

import pytest

from calib_torch.cli.schema import Config
from tests.examples import blocks_of, run_examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: page.stem)
def test_examples(page, tmp_path, monkeypatch):
    run_examples(page, tmp_path, monkeypatch)


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings], (
                    page,
                    anchor,
                )


def test_every_key_is_documented():
    text = (ROOT / "docs" / "command.md").read_text("utf-8")
    for key, value in asdict(Config()).items():
        if not isinstance(value, dict):
            assert re.search(f"`{key}[`=]", text), key
        elif f"`{key}.*`" not in text:
            assert all(re.search(rf"`({key})?\.{inner}`", text) for inner in value), key
