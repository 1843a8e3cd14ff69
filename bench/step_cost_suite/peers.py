"""The same controllers from CMSIS-DSP and in plain float, each scaled as well as it can be."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from scipy import linalg, signal

from fixloop.ir import Program
from fixloop.ir.ranges import prove_ranges
from fixloop.lti import Matrix, Vector
from fixloop.lti.systems import StateSpace
from step_cost_suite.toolchain import PEERS

FLOAT = "float"
_TEMPLATES = Environment(
    loader=FileSystemLoader(PEERS), undefined=StrictUndefined, trim_blocks=True
)


@dataclass(frozen=True)
class Contender:
    label: str
    sources: Mapping[str, str]
    parts: tuple[str, ...] = ()  # the files of CMSIS-DSP that it needs


def pi(program: Program, kp: float, ki_h: float) -> list[Contender]:
    """The gains are from counts to counts. The trapezoidal rule takes ki h / 2 from kp."""
    bits = 16 if program.step.inputs[0].ctype == "int16_t" else 32
    most = prove_ranges(program).of(f"out.{program.step.outputs[0].name}").high
    kp -= ki_h / 2
    shift = _shift(kp + ki_h)
    p, i = _fixed([kp, ki_h], bits - 1 - shift)
    width = most.bit_length() + 1
    fixed = _source(program, "pid", ["controller"], bits=bits, width=width, shift=shift, kp=p, ki=i)
    real = _source(program, "pid_float", [], bits=bits, kp=kp, ki=ki_h, most=float(most))
    q = f"q{bits - 1}"
    return [Contender(f"arm_pid_{q}", fixed, (f"arm_pid_init_{q}",)), Contender(FLOAT, real)]


def linear(program: Program, law: StateSpace, state_sizes: Vector) -> Iterator[Contender]:
    """`law` is from counts to counts, and its states must hold `state_sizes`."""
    scale = np.diag(state_sizes / 2**15)
    top = np.linalg.solve(scale, np.hstack([law.A @ scale, law.B]))
    bottom = np.hstack([law.C @ scale, law.D])
    for bits in (16, 32):
        # The Q15 routine saturates its result. The Q31 one wraps, so it needs room for any sum.
        shifts = [_shift(abs(row).max() if bits == 16 else abs(row).sum()) for row in bottom]
        rows = np.vstack([top, bottom / np.exp2(shifts)[:, None]])
        entries, function = _fixed(rows.flat, bits - 1), f"arm_mat_vec_mult_q{bits - 1}"
        values = {"bits": bits, "order": law.order, "entries": entries, "shifts": shifts}
        yield Contender(function, _source(program, "matrix", ["matrix"], **values), (function,))
    if law.order:
        yield from _biquads(program, law)
    rows = np.vstack([top, bottom]).tolist()
    yield Contender(FLOAT, _source(program, "matrix_float", [], order=law.order, rows=rows))


def current_loop(program: Program, kp: float, ki_h: float, most: float) -> list[Contender]:
    """The gains are from counts to counts, and `most` is each PI's limit in counts."""
    kp -= ki_h / 2
    shift = _shift(kp + ki_h)
    p, i = _fixed([kp, ki_h], 31 - shift)
    drop = 16 - shift
    width = round(math.log2(most)) + 1 + drop
    fixed = _source(program, "current", ["controller"], kp=p, ki=i, width=width, drop=drop)
    real = _source(program, "current_float", ["fast_math"], kp=kp, ki=ki_h, most=float(most))
    return [
        Contender("Q31 parts", fixed, ("arm_sin_cos_q31", "arm_pid_init_q31", "arm_common_tables")),
        Contender(FLOAT, real, ("arm_sin_f32", "arm_cos_f32", "arm_common_tables")),
    ]


def modal(law: StateSpace) -> StateSpace:
    """A with 1 × 1 and 2 × 2 blocks: few products, and entries below 1."""
    if not law.order:
        return law
    blocks, basis = linalg.cdf2rdf(*np.linalg.eig(law.A))
    return StateSpace(blocks, np.linalg.solve(basis, law.B), law.C @ basis, law.D, law.period)


def _biquads(program: Program, law: StateSpace) -> Iterator[Contender]:
    """One cascade from each input to the only output."""
    cascades = [_cascade(law, k) for k in range(law.B.shape[1])]
    for bits, kind in ((16, "fast_q15"), (32, "fast_q31"), (32, "q31")):
        quantized = []
        for sections, shift in cascades:
            gains = np.hstack([sections[:, :3], -sections[:, 4:]])
            gains = np.insert(gains, 1, 0, axis=1) if bits == 16 else gains
            post_shift = _shift(abs(gains).max())
            entries = _fixed(gains.flat, bits - 1 - post_shift)
            quantized.append({"gains": entries, "post_shift": post_shift, "shift": shift})
        function = f"arm_biquad_cascade_df1_{kind}"
        values = {"bits": bits, "function": function, "sections": len(cascades[0][0])}
        sources = _source(program, "biquads", ["filtering"], cascades=quantized, **values)
        yield Contender(function, sources, (function,))


def _cascade(law: StateSpace, column: int) -> tuple[Matrix, int]:
    """Sections with a peak gain of 1 to each one's output, and the shift that restores the rest."""
    num, den = signal.ss2tf(law.A, law.B, law.C, law.D, input=column)
    zeros, poles, gain = signal.tf2zpk(np.trim_zeros(num[0], "f"), den)
    sections = signal.zpk2sos(zeros, poles, 1.0)
    for _ in range(len(poles) - len(zeros)):  # zpk2sos drops the delays
        row = next(x for x in sections if x[2] == 0)
        row[:3] = np.roll(row[:3], 1)
    for k in range(len(sections)):
        peak = abs(signal.sosfreqz(sections[: k + 1], np.geomspace(1e-5, np.pi, 2000))[1]).max()
        sections[k, :3] /= peak
        gain *= peak
    shift = _shift(abs(gain))
    sections[-1, :3] *= gain / 2**shift
    return sections, shift


def _shift(size: float) -> int:
    """The least shift that brings a size below 1."""
    return max(math.frexp(size)[1], 0)


def _fixed(values: Iterable[float], fraction_bits: int) -> list[int]:
    return [round(float(value) * 2**fraction_bits) for value in values]


def _source(program: Program, peer: str, headers: list[str], **values: object) -> dict[str, str]:
    template = _TEMPLATES.get_template(f"{peer}.c.j2")
    text = template.render(values, name=program.name, step=program.step, headers=headers)
    return {"peer.c": text}
