"""JUnit XML, as CI servers read it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal
from xml.etree.ElementTree import Element, SubElement, indent, tostring

_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True)
class Case:
    """One test case, and how it ended."""

    name: str
    detail: str
    outcome: Literal["passed", "failure", "skipped"]

    @staticmethod
    def of(name: str, detail: str, passed: bool) -> "Case":
        """A case that was run."""
        return Case(name, detail, "passed" if passed else "failure")


def junit_xml(name: str, suites: Mapping[str, Sequence[Case]]) -> str:
    """The document for these suites of cases, which are given by title."""
    everything = [case for cases in suites.values() for case in cases]
    root = Element("testsuites", _counts(everything), name=name)
    for title, cases in suites.items():
        suite = SubElement(root, "testsuite", _counts(cases), name=title)
        for case in cases:
            element = SubElement(suite, "testcase", classname=f"{name}.{title}", name=case.name)
            if case.outcome == "passed":
                SubElement(element, "system-out").text = case.detail
            else:
                SubElement(element, case.outcome, message=case.detail)
    indent(root)
    text = _NOT_XML.sub(" ", tostring(root, encoding="unicode"))
    return f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n'


def _counts(cases: Sequence[Case]) -> dict[str, str]:
    outcomes = [case.outcome for case in cases]
    return {
        "tests": str(len(cases)),
        "failures": str(outcomes.count("failure")),
        "errors": "0",
        "skipped": str(outcomes.count("skipped")),
    }
