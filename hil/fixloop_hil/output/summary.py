"""A run on one screen."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping

from fixloop.report.document import count_of, percent
from fixloop_hil.agreement import Agreement
from fixloop_hil.result import RunResult
from fixloop_hil.scenarios.criteria import Verdict
from fixloop_hil.scenarios.rounding import ROUNDING
from fixloop_hil.scenarios.trial import Trial

_WIDTH = 80  # columns, as the build's summary has
_MOST_FAILURES = 3  # of one scenario
_MOST_IN_DETAIL = 4  # with more scenarios, one that passes gets no line for its closest check


def summary(result: RunResult, after_build: bool = False) -> str:
    """The run as text, whose last line is the verdict. `after_build` omits the build's warnings."""
    lines = [f"Measured, not proved. {result.caveat}"]
    if draw := result.draw:
        lines.append(
            f"Campaign plant {draw.number} of seed {draw.seed}: {plant_words(draw.parameters)}"
        )
    for plant in dict.fromkeys(trial.plant for trial in result.trials):
        lines.append(f"Plant: {plant}")
        for trial in (x for x in result.trials if x.plant == plant):
            lines += _trial(trial, brief=len(result.trials) > _MOST_IN_DETAIL)
    leader, *others = result.agreements
    lines.append(f"The same bits as the {leader.target} ({samples_of(leader)}):")
    lines += [
        f"  {pass_or_fail(x.passed)}  {x.target}: {x.difference or samples_of(x)}" for x in others
    ]
    lines += _sizes(result)
    lines += [f"Not run: {what}. {why}" for what, why in result.not_run.items()]
    if images := [path for path in result.files if path.endswith(".elf")]:
        lines.append(f"Linked images, each with a .bin: {', '.join(images)}")
    lines += [f"Warning: {x}" for x in (result.warnings if after_build else result.all_warnings)]
    return f"{wrap_lines(lines)}{_verdict(result)}\n"


def _verdict(result: RunResult) -> str:
    """One sentence, such as "Passed, with 2 warnings." """
    parts = ["Passed" if result.passed else "FAILED"]
    if failed := sum(not trial.passed for trial in result.trials):
        parts.append(f"in {failed} of {count_of(len(result.trials), 'scenario')}")
    if differ := sum(not agreement.passed for agreement in result.agreements):
        parts.append(f"by other bits on {count_of(differ, 'target')}")
    if result.overruns:
        parts.append("by a step that overruns its period")
    warnings = len(result.all_warnings)
    parts.append(f"with {count_of(warnings, 'warning') if warnings else 'no warnings'}")
    if assumed := next((trial.assumed for trial in result.trials if trial.assumed), ""):
        parts.append(f"after a run on {assumed}")
    return f"{', '.join(parts)}."


def pass_or_fail(passed: bool) -> str:
    """The word that leads a check's line."""
    return "pass" if passed else "FAIL"


def plant_words(parameters: Mapping[str, float]) -> str:
    """A plant's parameters as "name = value", with commas between."""
    return ", ".join(f"{name} = {value:.5g}" for name, value in parameters.items())


def wrap_lines(lines: Iterable[str]) -> str:
    """Wraps lines for the terminal, without the control characters that a name might hold."""
    shape = textwrap.TextWrapper(_WIDTH, subsequent_indent=" " * 8, break_on_hyphens=False)
    shape.break_long_words = False
    printable = ("".join(x if x.isprintable() else " " for x in line) for line in lines)
    return "".join(f"{shape.fill(line)}\n" for line in printable)


def samples_of(agreement: Agreement) -> str:
    """How many steps a target ran, of each kind, in words."""
    counts = (agreement.in_loop, agreement.replayed, agreement.extreme)
    kinds = zip(counts, ("in the loop", "replayed", "at extremes"), strict=True)
    words = ", ".join(f"{n:,} {kind}" for n, kind in kinds if n).replace(" ", " steps ", 1)
    return f"{words}; requests repeated: {agreement.repeats:,}" if agreement.repeats else words


def _trial(trial: Trial, brief: bool) -> Iterator[str]:
    verdicts = trial.verdicts
    met = f"{sum(x.passed for x in verdicts)} of {len(verdicts)} checks met"
    seconds = len(trial.trace.time) * trial.trace.period
    heading = f"{trial.name}, {seconds:.6g} s: {met if verdicts else 'no checks'}"
    yield f"  {pass_or_fail(trial.passed) if verdicts else 'ran '}  {heading}"
    if trial.extent:
        yield f"        {'steps in' if trial.passed else 'planned for'} {trial.extent}"
    if trial.passed and trial.overshoot:
        yield f"        at worst, {trial.overshoot}"
    if not (trial.passed and (brief or trial.extent)):
        yield from (f"        {verdict}" for verdict in _shown_verdicts(trial))


def _shown_verdicts(trial: Trial) -> list[Verdict]:
    """The worst failures, or else the closest criterion and the closest rounding error."""
    if failed := trial.failures:
        return failed[:_MOST_FAILURES]
    ranked = sorted(trial.verdicts, key=lambda verdict: -verdict.usage)
    rounding = [x for x in ranked if x.criterion == ROUNDING]
    return [x for x in ranked if x.criterion != ROUNDING][:1] + rounding[:1]


def _sizes(result: RunResult) -> Iterator[str]:
    cost = result.cost
    whole = result.footprint
    if cost is None or whole is None:
        return
    yield f"On {result.target.cpu}, by {whole.compiler} -O2, with no floating point and no heap:"
    yield f"  controller  {memory(cost.flash_bytes, cost.ram_bytes, whole.step_stack_bytes)}"
    yield f"  firmware    {memory(whole.flash_bytes, whole.ram_bytes, whole.stack_bytes)}"
    count = cost.longest or cost.usual
    step = f"{'at most' if cost.longest else 'usually'} {count.instructions} instructions"
    step += f", an estimated {count.cycles} cycles"
    if clock := result.target.clock_hz:
        step += f" or {percent(count.cycles / (clock * result.period), 3)} of the period"
    yield f"  one step    {step}"
    if result.overruns:
        yield f"  {pass_or_fail(False)}  {result.overrun}"


def memory(flash: int, ram: int, stack: int | None) -> str:
    """The three sizes, given in bytes, in words."""
    worst = "unknown" if stack is None else f"{stack:,} B"
    return f"flash {flash:,} B, RAM {ram:,} B, worst stack {worst}"
