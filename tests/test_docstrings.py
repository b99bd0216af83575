"""Every public function describes each argument and its result, and its example runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import megjax as mj
from tests.test_conventions import EVERYTHING

MAIN = "analyze", "compare", "connect", "group", "sweep", "fit_dipoles", "lead_field", "identify"
WITH_EXAMPLES = [name for name, value in EVERYTHING.items() if ">>>" in value.__doc__]


@pytest.mark.parametrize("name", EVERYTHING)
def test_every_argument_and_the_result_are_described(name):
    parts = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.getdoc(EVERYTHING[name]))
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    heads = re.findall(r"^(\S.*?)(?: : .*)?$", sections["Parameters"], re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(heads)))
    assert described == set(inspect.signature(EVERYTHING[name]).parameters)
    assert sections["Returns"] and (name not in MAIN or "Examples" in sections)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
@pytest.mark.slow
def test_the_example_runs(name):
    text = inspect.getdoc(EVERYTHING[name])
    example = doctest.DocTestParser().get_doctest(text, {"mj": mj, "np": np}, name, None, None)
    assert not doctest.DocTestRunner().run(example).failed
