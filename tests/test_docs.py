"""The manual's examples run, page by page, and its links lead somewhere."""

import re
from pathlib import Path

import jax
import pytest

import megjax as mj
from tests.workflows.released_commands import run_released

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]}


def examples(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"(?<!<!-- not run -->\n)```python\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if examples(page)])
@pytest.mark.slow
def test_examples_run_in_jaxs_default_precision(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        exec(compile("\n".join(examples(PAGES[name])), name, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[name].read_text(encoding="utf-8"))
    assert not [target for target in targets if not (PAGES[name].parent / target).exists()]


@pytest.mark.slow
def test_the_demo_shows_both_routes_beside_the_truth(tmp_path, capsys):
    """It is here because it shares its compiled kernels with the README's example."""
    tmp_path /= "demo"
    run_released("demo", tmp_path)
    assert "Simulated" in capsys.readouterr().out
    truth = mj.io.load_result(tmp_path / "truth.nc")
    for name, millimetres in ("result.nc", 3), ("honest.nc", 8):
        result = mj.io.load_result(tmp_path / name)
        assert result.attrs["simulated"] and (result["significant"] == truth["significant"]).all()
        assert abs(result["position"] - truth["position"]).max() < 1e-3 * millimetres
        assert abs(result["delay"].values[1, 0] - 0.030) < 0.002
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "simulated data" in report and not re.search(
        r"<(script|img|link)[^>]*(src|href)=\"http", report
    )
