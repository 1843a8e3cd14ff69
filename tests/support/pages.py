"""Builds that the tests of reports and libraries share, and a reader of HTML."""

from functools import cache
from html.parser import HTMLParser

from fixloop import api
from support.specs import EXAMPLES


@cache
def example(name):
    return api.build(EXAMPLES / f"{name}.toml")


class Parsed(HTMLParser):
    """A page's tags and attributes, and the text that a reader sees."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self._texts = [], [], []
        self.feed(html)
        self.text = " ".join(" ".join(self._texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if self.tags[-1:] not in (["style"], ["title"]):
            self._texts.append(data)
