"""The proved margins in words. Like `claims`, it is loaded by `verify`, and reads only proofs."""

from collections.abc import Iterator

from fixloop.checker.statement import Proof
from fixloop.report.document import Claim


def margin_claims(proof: Proof, subject: str, loop: str) -> Iterator[Claim]:
    """What is proved of the margins, and what is not. `loop` is the loop's name in a drive."""
    yield from ()
