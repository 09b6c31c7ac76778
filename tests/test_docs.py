"""Runs each page's examples in order, in a folder with the Bayarri data as data.csv and sites.csv.

A block whose first line is a comment with a file's name is saved as that file. Blocks marked
"python" and "sh" are run, and those marked "console" are not.
"""

import re
import shlex
import sys
from dataclasses import asdict
from pathlib import Path

import pytest

from calib_torch.cli.main import main
from calib_torch.cli.schema import Config
from tests.cases import table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    page.stem: re.findall(r"^```(python|yaml|sh)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    for page in PAGES
}
QUICKER = ["sampler.target_ess=200", "predict.draws=50", "screen.size=256"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "model", raising=False)
    table("bayarri2007").to_csv("data.csv", index=False)
    table("bayarri2007").assign(site=["north", "south"] * 15).to_csv("sites.csv", index=False)
    names = {}
    for language, code in BLOCKS[page]:
        if file := re.match(r"# (\w+\.(?:py|yaml))\n", code):
            Path(file[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            for command, *arguments in filter(
                None, map(shlex.split, code.replace("\\\n", "").splitlines())
            ):
                assert command == "calib-torch" and main(arguments + QUICKER) == 0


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
