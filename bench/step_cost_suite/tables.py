"""The results as Markdown."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from fixloop.ir import Cpu
from step_cost_suite.cases import OURS, Case
from step_cost_suite.measure import Accuracy, Row
from step_cost_suite.toolchain import Setting

Results: TypeAlias = Sequence[tuple[Case, Sequence[Row]]]

CORES: Mapping[Cpu, str] = {
    "cortex-m0plus": "M0+",
    "cortex-m3": "M3",
    "cortex-m4": "M4",
    "cortex-m7": "M7",
}
_DRIVE_GOALS = {"cortex-m0plus": 900, "cortex-m4": 300}  # instructions
_DRIVE_FLASH = 4096


def ratios(results: Results, settings: Sequence[Setting]) -> str:
    """fixloop's longest path over the best peer's, for each compiler and level."""
    lines = []
    for case, rows in results:
        for build in dict.fromkeys((x.compiler, x.level) for x in settings):
            chosen = [x for x in settings if (x.compiler, x.level) == build]
            lines.append([case.title, " ".join(build), *(_ratio(case, rows, x) for x in chosen)])
    return _table(["Controller", "Compiler", *CORES.values()], lines)


def costs(results: Results, compiler: str, level: str) -> str:
    lines = []
    for case, rows in results:
        chosen = [x for x in rows if (x.setting.compiler, x.setting.level) == (compiler, level)]
        for label in dict.fromkeys(x.contender for x in chosen):
            own = {x.setting.cpu: x for x in chosen if x.contender == label}
            cells = [_cost(own.get(cpu)) for cpu in CORES]
            lines.append([case.title, label, _accuracy(own["cortex-m4"].accuracy), *cells])
    return _table(["Controller", "Code", "Error: peak, settled", *CORES.values()], lines)


def misses(results: Results) -> list[str]:
    """The goals that gcc -O2 does not meet."""
    found = []
    for case, rows in results:
        for row in rows:
            cpu, count = row.setting.cpu, row.longest.instructions
            if row.contender != OURS or row.setting != Setting(cpu) or cpu == "cortex-m7":
                continue
            if case.goals:
                peer = _best_peer(case, rows, row.setting).longest.instructions
                most = peer * case.goals[cpu != "cortex-m0plus"]
            else:
                most = _DRIVE_GOALS.get(cpu, count)
                if row.flash_bytes > _DRIVE_FLASH:
                    found.append(f"{case.title} on {CORES[cpu]}: {row.flash_bytes} bytes of flash")
            if count > most:
                found.append(f"{case.title} on {CORES[cpu]}: {count} instructions, goal {most:g}")
    return found


def _ours(rows: Sequence[Row], setting: Setting) -> Row:
    return next(x for x in rows if x.contender == OURS and x.setting == setting)


def _best_peer(case: Case, rows: Sequence[Row], setting: Setting) -> Row:
    """The fastest routine of CMSIS-DSP that is accurate enough, or else the most accurate."""

    def error(row: Row) -> float:
        return row.accuracy.peak if row.accuracy else 0.0

    peers = [x for x in rows if x.is_cmsis and x.setting == setting]
    enough = max(error(_ours(rows, setting)), case.bound, min(map(error, peers)))
    return min((x for x in peers if error(x) <= enough), key=lambda x: x.longest)


def _ratio(case: Case, rows: Sequence[Row], setting: Setting) -> str:
    ours = _ours(rows, setting).longest.instructions
    if not case.peers:
        return str(ours)
    theirs = _best_peer(case, rows, setting).longest.instructions
    return f"{ours} / {theirs} = {ours / theirs:.2f}"


def _cost(row: Row | None) -> str:
    if row is None:
        return ""
    counts = f"{row.longest.instructions}, {row.usual.instructions}, {row.longest.cycles}"
    return f"{counts}; {row.flash_bytes}, {row.ram_bytes}"


def _accuracy(accuracy: Accuracy | None) -> str:
    return f"{accuracy.peak:.1f}, {accuracy.settled:.1f}" if accuracy else ""


def _table(head: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    rule = ["---"] * len(head)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (head, rule, *lines))
